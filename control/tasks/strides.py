"""The correction of a stride's efforts from how far each peak fell short: a damped Newton step."""

from collections.abc import Sequence

import numpy as np

from ..activity import Vector
from .bursts import BurstModel

FIRST_SHARE = 0.5
"""Of the efforts that the calibration predicts. The first stride errs on the weak side."""
GAIN = 0.7
DAMPING = 0.05
MAX_STEP_DEG = 15.0
"""No correction aims to move a peak further than this, so that one stumble cannot cause a kick."""
TRUST_DEG = 2.0
"""A step that should move a peak by less than this says little about that burst's gain."""
SCALES = (0.4, 4.0)


class Corrector:
    def __init__(self, bursts: Sequence[BurstModel], from_rest_deg: Vector) -> None:
        """`from_rest_deg` is how far each peak lies beyond its joint's resting angle."""
        self._bursts = bursts
        self._lows, self.tops_deg = np.array([burst.span_deg for burst in bursts]).T
        self._gains = np.array([max(b.response[b.watched, b.joint].max(), 0.05) for b in bursts])
        self._scales = np.ones(len(bursts))
        self._last: tuple[Vector, Vector] | None = None
        self.efforts_deg = FIRST_SHARE * np.clip(from_rest_deg / self._gains, 0, self.tops_deg)

    def correct(self, short_deg: Vector, pulses: Sequence[int]) -> None:
        """`pulses` says when in the stride each peak came."""
        efforts, sensitivity = self.efforts_deg, self._sensitivity(pulses)
        if self._last:
            # Calibration holds still what a stride swings, so each burst's gain is put right from its effect.
            step, gained_deg = efforts - self._last[0], self._last[1] - short_deg
            own_deg, surprise_deg = self._gains * step, gained_deg - (sensitivity * self._scales) @ step
            change = GAIN * own_deg * surprise_deg / (own_deg**2 + TRUST_DEG**2)
            self._scales = np.clip(self._scales + change, *SCALES)
        self._last = (efforts, short_deg)
        aim, gains = np.clip(GAIN * short_deg, -MAX_STEP_DEG, MAX_STEP_DEG), self._gains * self._scales
        # A burst at the end of its span is left out with its peak, so that it drags no other peak along.
        free = np.where(aim > 0, efforts < self.tops_deg, efforts > self._lows)
        matrix, step = (sensitivity * self._scales)[np.ix_(free, free)], np.zeros(len(aim))
        step[free] = np.linalg.solve(
            matrix.T @ matrix + DAMPING * np.diag(gains[free] ** 2), matrix.T @ aim[free]
        )
        step = np.clip(step, -MAX_STEP_DEG / gains, MAX_STEP_DEG / gains)
        self.efforts_deg = np.clip(efforts + step, self._lows, self.tops_deg)

    def _sensitivity(self, pulses: Sequence[int]) -> Vector:
        """Degrees of each peak, at the moment when it came, per degree of each burst's effort."""
        joints, signs = [b.joint for b in self._bursts], [b.sign for b in self._bursts]
        matrix = np.column_stack(
            [
                burst.pull(effort).shares[joints] * burst.response[pulses, joints] * signs
                for burst, effort in zip(self._bursts, self.efforts_deg, strict=True)
            ]
        )
        np.fill_diagonal(matrix, self._gains)
        return matrix
