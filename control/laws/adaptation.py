"""Following muscles that differ from their calibration: by fatigue, a shifted electrode, or the pose."""

from collections import deque

import numpy as np

from ..activity import Vector
from ..calibration import Calibration
from ..calibration.dynamics import impulse_response

GAIN_BOUNDS = (0.25, 2.5)
GAIN_SD, SHIFT_SD, TURN_SD = 0.15, 0.02, 0.12
"""How far a muscle's gain, threshold (of its range) and direction (radians) may be from the calibration's."""
SHARED_DRIFT, OWN_DRIFT, SHIFT_DRIFT, TURN_DRIFT, LOAD_DRIFT_DEG = 0.008, 0.008, 0.003, 0.003, 0.7
"""Standard deviations after one second. Muscles that work together tire together."""
MOST_SHIFT, MOST_TURN = 0.3, 0.35
MISFIT_DEG = 0.4
POSE_DEG = 20.0
REWIND_S = 5.0
MOST_TURNS = 100
"""More states than this would take too long for a tick, so large limbs get fewer terms for each turn."""


class MuscleTracker:
    """A Kalman filter for each muscle's gain, shift and turn, beside an unknown load on each joint.

    A shift moves the recruitment curve along the intensity, as a share of the muscle's range.
    A turn is what a muscle adds to a joint beyond its calibrated pull, per degree of that pull. It has
    a constant term and one for each joint's angle, since lever arms and fibre lengths change with the pose.
    """

    def __init__(self, calibration: Calibration, muscles: int) -> None:
        joints, dt = len(calibration.joints), calibration.pulse_period_s
        terms = max(count for count in (0, 1, 1 + joints) if count * joints * muscles <= MOST_TURNS)
        sizes = [muscles, muscles, joints * muscles * terms, joints]
        self._impulses = impulse_response([joint.dynamics for joint in calibration.joints], dt).T[:, None]
        self._history = np.zeros((joints, self._impulses.shape[2], muscles * (2 + terms)))
        self._state = np.repeat([1.0, 0.0, 0.0, 0.0], sizes)
        self.gains, self.shifts = self._state[:muscles], self._state[muscles : 2 * muscles]
        self._turns = self._state[2 * muscles : -joints].reshape(joints, muscles, terms)
        self._doubt = np.repeat([GAIN_SD**2, SHIFT_SD**2, TURN_SD**2, np.inf], sizes)
        self._covariance = np.diag(np.minimum(self._doubt, 25.0))
        self._drift = np.diag(
            np.repeat([OWN_DRIFT, SHIFT_DRIFT, TURN_DRIFT, LOAD_DRIFT_DEG], sizes) ** 2 * dt
        )
        self._drift[:muscles, :muscles] += SHARED_DRIFT**2 * dt
        self._noise = np.array([MISFIT_DEG**2 * 0.05 / dt + j.noise_deg**2 for j in calibration.joints])
        self._seen = np.hstack((np.zeros((joints, sum(sizes[:3]))), np.eye(joints)))
        self._turn_cells = (np.repeat(np.arange(joints), muscles * terms), 2 * muscles + np.arange(sizes[2]))
        self._terms, self._wariness, self._dt = np.ones(terms), 1.0, dt
        self._earlier = deque([self._state.copy()], maxlen=round(REWIND_S / dt))

    def rewind(self) -> None:
        """Forgets the last seconds and grows more wary, since an oscillation shows the model to be wrong."""
        self._state[:] = self._earlier[0]
        self._earlier = deque([self._state.copy()], maxlen=self._earlier.maxlen)
        self._wariness = min(8 * self._wariness, 200.0)

    def aim(self, pose_deg: Vector) -> None:
        """The pose, from rest, that the next pulse will meet."""
        if len(self._terms) > 1:
            np.clip(pose_deg / POSE_DEG, -2, 2, out=self._terms[1:])

    @property
    def turns(self) -> Vector:
        """Joints × muscles, at that pose."""
        return np.clip(self._turns @ self._terms, -0.6 * self.gains, 0.6 * self.gains)

    def strengths(self, directions: Vector) -> Vector:
        """What is left of each muscle's pull at rest, along its calibrated direction (joints × muscles)."""
        return self.gains + (self._turns[:, :, :1].sum(axis=2) * directions).sum(axis=0)

    def feed(self, pulls: Vector, slopes: Vector, sizes: Vector, moved_deg: Vector, resumed: bool) -> None:
        """The last pulse's pulls (joints × muscles), their slopes by the shift and their sizes; the pose from rest."""
        history, seen, covariance = self._history, self._seen, self._covariance
        joints, muscles = pulls.shape
        history[:, 1:] = history[:, :-1]
        history[:, 0, :muscles], history[:, 0, muscles : 2 * muscles] = pulls, slopes * self.gains
        history[:, 0, 2 * muscles :] = np.outer(sizes, self._terms).ravel()
        if resumed:
            history[:] = history[:, :1]
        felt = (self._impulses @ history)[:, 0]
        seen[:, : 2 * muscles], seen[self._turn_cells] = (
            felt[:, : 2 * muscles],
            felt[:, 2 * muscles :].ravel(),
        )
        # What the motion does not reveal must not grow ever less certain.
        growing = covariance.diagonal() < self._doubt
        covariance += self._drift * np.outer(growing, growing)
        # The pulls were reckoned with the shifts, so those must not be counted twice.
        misfit = moved_deg - seen @ self._state + seen[:, muscles : 2 * muscles] @ self.shifts
        # A sudden misfit is a knock or a new load, not a change in the muscles.
        covariance[-joints:, -joints:] += np.diag(np.maximum(misfit**2 - 4 * self._noise, 100.0 * resumed))
        cross = seen @ covariance
        weights = np.linalg.solve(cross @ seen.T + np.diag(self._wariness * self._noise), cross).T
        self._state += weights @ misfit
        np.clip(self.gains, *GAIN_BOUNDS, out=self.gains)
        np.clip(self.shifts, -MOST_SHIFT, MOST_SHIFT, out=self.shifts)
        np.clip(self._turns, -MOST_TURN, MOST_TURN, out=self._turns)
        covariance -= weights @ cross
        self._covariance = (covariance + covariance.T) / 2
        self._earlier.append(self._state.copy())
        self._wariness **= 1 - self._dt / 60
