"""Which poses the muscles can reach, if their responses add up."""

import numpy as np

from ..activity import Vector
from .curves import interpolate, working_curve
from .result import Calibration


class Reach:
    """The convex hull of all sums of the muscles' curves, held as its extent in many directions."""

    def __init__(self, calibration: Calibration) -> None:
        self._names = [joint.name for joint in calibration.joints]
        self._rest = np.array([joint.rest_deg for joint in calibration.joints])
        axes = np.eye(len(self._names))
        scattered = np.random.RandomState(0).normal(size=(min(40 * len(axes) ** 2, 1000), len(axes)))
        directions = np.vstack((axes, -axes, scattered))
        self.directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self.extents_deg = np.zeros(len(directions))
        for muscle in calibration.muscles:
            if muscle.responds:
                levels = np.linspace(0, muscle.saturation, 16)
                curve = interpolate(levels, np.array(muscle.levels), working_curve(muscle))
                self.extents_deg += (curve @ self.directions.T).max(axis=0)

    def shortfall(self, poses_deg: Vector) -> tuple[float, Vector]:
        """By how many degrees the farthest pose lies out of reach (negative within it), and which way."""
        beyond = ((poses_deg - self._rest) @ self.directions.T).max(axis=0) - self.extents_deg
        return float(beyond.max()), self.directions[np.argmax(beyond)]

    def words(self, direction: Vector) -> str:
        return " with ".join(
            f"{'positive' if part > 0 else 'negative'} {name}"
            for name, part in zip(self._names, direction, strict=True)
            if abs(part) >= 0.4 * np.abs(direction).max()
        )
