"""Following a limb that changes: its muscles' gains, and feedback that has become too strong for it."""

import math

import numpy as np

from .activity import Vector
from .calibration import Calibration
from .dynamics import impulse_response, swing_period_s
from .oscillation import OscillationMeter

GAIN_BOUNDS = (0.25, 2.5)
GAIN_SD = 0.15
"""How far a gain is thought to be from the calibration's at the start, and at most."""
GAIN_DRIFT, LOAD_DRIFT_DEG = 0.015, 0.7
"""Standard deviations after one second."""
MISFIT_DEG = 0.4


class GainTracker:
    """A Kalman filter for each muscle's gain, beside an unknown load on each joint."""

    def __init__(self, calibration: Calibration, muscles: int) -> None:
        joints, dt = len(calibration.joints), calibration.pulse_period_s
        self._impulses = impulse_response([joint.dynamics for joint in calibration.joints], dt)
        self._pulls = np.zeros((len(self._impulses), joints, muscles))
        self._state = np.append(np.ones(muscles), np.zeros(joints))
        self._covariance = np.diag([GAIN_SD**2] * muscles + [25.0] * joints)
        self._drift = np.array([GAIN_DRIFT**2] * muscles + [LOAD_DRIFT_DEG**2] * joints) * dt
        self._noise = np.diag(
            [(MISFIT_DEG**2 * 0.05 / dt + joint.noise_deg**2) for joint in calibration.joints]
        )
        self._observation = np.hstack((np.zeros((joints, muscles)), np.eye(joints)))
        self._muscles = muscles

    @property
    def gains(self) -> Vector:
        """Each muscle's response, as a share of the calibration's."""
        return self._state[: self._muscles]

    def restart(self, pulls: Vector) -> None:
        """After a time without data, the misfit is put down to the load."""
        self._pulls[:] = pulls
        self._covariance[self._muscles :, self._muscles :] += 100 * np.eye(len(pulls))

    def feed(self, pulls: Vector, moved_deg: Vector) -> None:
        """`pulls` are those of the last pulse, and `moved_deg` counts from rest."""
        self._pulls[1:] = self._pulls[:-1]
        self._pulls[0] = pulls
        seen, covariance, muscles = self._observation, self._covariance, self._muscles
        seen[:, :muscles] = np.einsum("kj,kjm->jm", self._impulses, self._pulls)
        # A gain that the motion does not reveal must not grow ever less certain.
        drift = self._drift.copy()
        drift[:muscles] *= covariance.diagonal()[:muscles] < GAIN_SD**2
        covariance += np.diag(drift)
        misfit = moved_deg - seen @ self._state
        # A sudden misfit is a knock or a new load, not a change in the muscles.
        covariance[muscles:, muscles:] += np.diag(np.maximum(misfit**2 - 4 * self._noise.diagonal(), 0))
        cross = seen @ covariance
        weights = np.linalg.solve(cross @ seen.T + self._noise, cross).T
        self._state += weights @ misfit
        np.clip(self.gains, *GAIN_BOUNDS, out=self.gains)
        covariance -= weights @ cross
        self._covariance = (covariance + covariance.T) / 2


class BackOff:
    """Scales the feedback down while the limb oscillates, and slowly up again when it is calm."""

    def __init__(self, calibration: Calibration) -> None:
        self.scale = 1.0
        self._joints, self._dt = len(calibration.joints), calibration.pulse_period_s
        self._slowest_s = 2 * max(swing_period_s(joint.dynamics, self._dt) for joint in calibration.joints)
        self._least_deg = 0.7 + 2.5 * max(joint.noise_deg for joint in calibration.joints)
        self._meter = OscillationMeter(self._joints, self._dt, self._slowest_s)
        self._ceiling = 1.0

    def feed(self, error_deg: Vector) -> float:
        amplitude_deg = self._meter.feed(error_deg)
        # A ripple that outlasts weaker feedback is not caused by it, so the bar rises as the scale falls.
        if amplitude_deg > self._least_deg / math.sqrt(self.scale):
            self._ceiling = max(0.75 * self.scale, 0.1)
            self.scale = max(self.scale * (0.35 if amplitude_deg > 4 else 0.6), 0.05)
            self._meter = OscillationMeter(self._joints, self._dt, self._slowest_s)
        elif amplitude_deg < self._least_deg / 2:
            self._ceiling = min(self._ceiling * (1 + self._dt / 120), 1.0)
            self.scale = min(self.scale * (1 + self._dt / 15), self._ceiling)
        return self.scale
