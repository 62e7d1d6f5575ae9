"""A control law of one's own, inside the daemon's loop.

Install it with `pip install examples/control_law`, then try `fesd simulate --controller integral`.
"""

import numpy as np
from fesd.control.activity import Sense, Setup, Vector
from fesd.control.calibration import Calibration
from fesd.control.reference import Reference
from fesd.protocol.tasks import Tuning

RATE_PER_S = 3.0


class Integral:
    def __init__(self, setup: Setup, calibration: Calibration, tuning: Tuning) -> None:
        muscles = calibration.muscles
        slopes = np.array([muscle.slopes for muscle in muscles]).T
        self._gains = RATE_PER_S * setup.pulse_period_s * np.linalg.pinv(slopes)
        self._low = np.array([muscle.threshold for muscle in muscles])
        self._high = np.array([muscle.saturation for muscle in muscles])
        self._levels = self._low

    def take_over(self, delivered: Vector) -> None:
        self._levels = delivered

    def step(self, sense: Sense, reference: Reference, delivered: Vector) -> Vector:
        error_deg = reference.at(sense.t_s) - sense.angles_deg
        self._levels = np.clip(self._levels + self._gains @ error_deg, self._low, self._high)
        return self._levels
