"""Following muscles that differ from their calibration: by fatigue, a shifted electrode, or the pose."""

import numpy as np

from .activity import Vector
from .calibration import Calibration
from .dynamics import impulse_response

GAIN_BOUNDS = (0.25, 2.5)
GAIN_SD, TURN_SD = 0.15, 0.12
"""How far a muscle's gain and direction (in radians) are thought to be from the calibration's."""
SHARED_DRIFT, OWN_DRIFT, TURN_DRIFT, LOAD_DRIFT_DEG = 0.008, 0.008, 0.003, 0.7
"""Standard deviations after one second. Muscles that work together tire together."""
MOST_TURN = 0.35
MISFIT_DEG = 0.4
POSE_DEG = 20.0
MOST_TURNS = 100
"""More states than this would take too long for a tick, so large limbs get fewer terms for each turn."""


class MuscleTracker:
    """A Kalman filter for each muscle's gain and turn, beside an unknown load on each joint.

    A turn is what a muscle adds to a joint beyond its calibrated pull, per degree of that pull. It has
    a constant term and one for each joint's angle, since lever arms and fibre lengths change with the pose.
    """

    def __init__(self, calibration: Calibration, muscles: int) -> None:
        joints, dt = len(calibration.joints), calibration.pulse_period_s
        terms = max(count for count in (0, 1, 1 + joints) if count * joints * muscles <= MOST_TURNS)
        sizes = [muscles, joints * muscles * terms, joints]
        self._impulses = impulse_response([joint.dynamics for joint in calibration.joints], dt).T[:, None]
        self._history = np.zeros((joints, self._impulses.shape[2], muscles * (1 + terms)))
        self._state = np.repeat([1.0, 0.0, 0.0], sizes)
        self.gains = self._state[:muscles]
        self._turns = self._state[muscles:-joints].reshape(joints, muscles, terms)
        self._doubt = np.repeat([GAIN_SD**2, TURN_SD**2, np.inf], sizes)
        self._covariance = np.diag(np.minimum(self._doubt, 25.0))
        self._drift = np.diag(np.repeat([OWN_DRIFT, TURN_DRIFT, LOAD_DRIFT_DEG], sizes) ** 2 * dt)
        self._drift[:muscles, :muscles] += SHARED_DRIFT**2 * dt
        self._noise = np.array([MISFIT_DEG**2 * 0.05 / dt + j.noise_deg**2 for j in calibration.joints])
        self._seen = np.hstack((np.zeros((joints, muscles + sizes[1])), np.eye(joints)))
        self._turn_cells = (np.repeat(np.arange(joints), muscles * terms), muscles + np.arange(sizes[1]))
        self._terms = np.ones(terms)

    def aim(self, pose_deg: Vector) -> None:
        """The pose, from rest, that the next pulse will meet."""
        if len(self._terms) > 1:
            np.clip(pose_deg / POSE_DEG, -2, 2, out=self._terms[1:])

    @property
    def turns(self) -> Vector:
        """Joints × muscles, at that pose."""
        return np.clip(self._turns @ self._terms, -0.6 * self.gains, 0.6 * self.gains)

    def feed(self, pulls: Vector, sizes: Vector, moved_deg: Vector, resumed: bool) -> None:
        """The last pulse's pulls (joints × muscles) and their sizes, and the pose from rest, in degrees."""
        history, seen, covariance = self._history, self._seen, self._covariance
        joints, muscles = pulls.shape
        history[:, 1:] = history[:, :-1]
        history[:, 0, :muscles], history[:, 0, muscles:] = pulls, np.outer(sizes, self._terms).ravel()
        if resumed:
            history[:] = history[:, :1]
        felt = (self._impulses @ history)[:, 0]
        seen[:, :muscles], seen[self._turn_cells] = felt[:, :muscles], felt[:, muscles:].ravel()
        # What the motion does not reveal must not grow ever less certain.
        growing = covariance.diagonal() < self._doubt
        covariance += self._drift * np.outer(growing, growing)
        misfit = moved_deg - seen @ self._state
        # A sudden misfit is a knock or a new load, not a change in the muscles.
        covariance[-joints:, -joints:] += np.diag(np.maximum(misfit**2 - 4 * self._noise, 100.0 * resumed))
        cross = seen @ covariance
        weights = np.linalg.solve(cross @ seen.T + np.diag(self._noise), cross).T
        self._state += weights @ misfit
        np.clip(self.gains, *GAIN_BOUNDS, out=self.gains)
        np.clip(self._turns, -MOST_TURN, MOST_TURN, out=self._turns)
        covariance -= weights @ cross
        self._covariance = (covariance + covariance.T) / 2
