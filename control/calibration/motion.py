"""The limb as a calibration sees it: where it is, how fast it moves, and how much room it has left."""

import math

import numpy as np

from ..activity import Setup, Vector

MOVED_DEG = 1.0


def sensor_noise_deg(angles_deg: Vector) -> Vector:
    """Each joint's standard deviation, from the median second difference, which slow motion leaves alone."""
    if len(angles_deg) < 3:
        return np.zeros(angles_deg.shape[1])
    return np.median(np.abs(np.diff(angles_deg, 2, axis=0)), axis=0) / (0.6745 * math.sqrt(6))


class Motion:
    def __init__(self, setup: Setup) -> None:
        self.angles: list[list[float]] = []
        self.pulses: list[int] = []
        """The pulse period of each row of `angles`. One that the loop missed has no row."""
        self._dt = setup.pulse_period_s
        self._low, self._high = np.array([(joint.min_deg, joint.max_deg) for joint in setup.joints]).T
        self._rest = self._velocity = np.zeros(len(setup.joints))
        self._noise_deg = 0.0

    def observe(self, pulse: int, angles_deg: Vector) -> None:
        self.angles.append(angles_deg.tolist())
        self.pulses.append(pulse)
        back = min(self.count(0.15), len(self.angles) - 1)
        if back:
            span_s = (self.pulses[-1] - self.pulses[-1 - back]) * self._dt
            self._velocity = (angles_deg - self.angles[-1 - back]) / span_s

    def take_noise(self) -> None:
        self._noise_deg = math.hypot(*sensor_noise_deg(np.array(self.angles)))

    def take_rest(self) -> None:
        self._rest = self.pose(0.5)

    def has_left(self, pose_deg: Vector) -> bool:
        return math.dist(self.pose(0.1), pose_deg) > MOVED_DEG + 3 * self._noise_deg

    def speed_deg_s(self) -> float:
        """Beyond what noise could fake."""
        return max(math.hypot(*self._velocity) - 10 * self._noise_deg, 0.0)

    def is_still(self) -> bool:
        return np.ptp(self.angles[-self.count(0.5) :], axis=0).max() < 0.6 + 4 * self._noise_deg

    def room(self, ahead_s: float) -> float:
        """The largest share of the way from rest to a joint's limit that the limb is about to have gone."""
        moved = self.angles[-1] + ahead_s * self._velocity - self._rest
        room = np.where(moved > 0, self._high - self._rest, self._rest - self._low)
        return float((np.abs(moved) / np.maximum(room, 1.0)).max())

    def pose(self, over_s: float = 0.25) -> Vector:
        return np.mean(self.angles[-self.count(over_s) :], axis=0)

    def count(self, duration_s: float) -> int:
        return max(round(duration_s / self._dt), 1)
