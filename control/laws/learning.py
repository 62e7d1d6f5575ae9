"""Repetitive learning: the error of one cycle shifts the target that the next cycle aims at."""

import math

import numpy as np

from ..activity import Vector
from ..calibration import Calibration
from ..reference import FADE_S, Reference

SMOOTHING_S = 0.1
"""σ of the zero-phase Gaussian. What is faster is not learnt, since the model is not trusted there."""
WIDEST_S = 0.4
FIRST_RATE, LAST_RATE = 0.8, 0.3
KEEP = 0.98
"""The share of the memory that outlives a cycle."""
MOST_DEG = 8.0
FIRST_ERROR_DEG, NEW_ERROR_DEG = 2.5, 0.5
"""An error is learnt only as far as it came the cycle before too, plus the second of these."""
LONGEST_PERIOD_S = 3600.0


class Memory:
    """Two rings, with a row per pulse: the shifts, and the errors that came with them."""

    def __init__(self, calibration: Calibration, past: int, ahead: int) -> None:
        self._dt, self._joints = calibration.pulse_period_s, len(calibration.joints)
        self._offsets, self._ahead = np.arange(-past, ahead + 1), ahead
        slowest_s = max(
            joint.dynamics.delay_s + 1 / joint.dynamics.natural_rad_s for joint in calibration.joints
        )
        self._sigma = max(SMOOTHING_S, 0.8 * slowest_s) / self._dt
        self._reference: Reference | None = None
        self._shifts, self._lessons, self._errors = np.zeros((3, len(self._offsets), self._joints))
        self._taps, self._weights = np.zeros(0, dtype=int), np.zeros(0)
        self._first = self._pulse = self._cycle = 0

    def step(self, t_s: float, reference: Reference, error_deg: Vector, trust: float) -> Vector:
        """The shifts for the pulses around now. They are 0 for a target that does not repeat."""
        pulse = round(t_s / self._dt)
        if reference is not self._reference or pulse - self._pulse > self._cycle:
            self._forget(reference, pulse)
        size = len(self._shifts)
        if len(self._taps):
            for row in range(self._pulse + 1, pulse + 1):
                # A missed pulse teaches nothing.
                self._learn(row, error_deg * trust * (row == pulse))
        self._pulse = pulse
        return self._shifts[(pulse + self._offsets) % size]

    def distrust(self) -> None:
        """Starts afresh with a wider filter, since what was learnt may be what makes the limb swing."""
        self._reference, self._sigma = None, min(1.5 * self._sigma, WIDEST_S / self._dt)

    def _learn(self, pulse: int, error_deg: Vector) -> None:
        size, cycles = len(self._shifts), (pulse - self._first) / self._cycle
        lesson = self._shifts[pulse % size]
        if cycles >= 0:
            room = FIRST_ERROR_DEG if cycles < 1 else NEW_ERROR_DEG
            before = self._errors[(pulse - self._cycle) % size]
            repeated = np.clip(error_deg, np.minimum(before, 0) - room, np.maximum(before, 0) + room)
            rate = LAST_RATE + (FIRST_RATE - LAST_RATE) / (1 + cycles)
            lesson = np.clip(
                KEEP * lesson + rate * min(cycles * self._cycle / 10, 1) * repeated, -MOST_DEG, MOST_DEG
            )
            self._errors[pulse % size] = error_deg
        self._lessons[pulse % size] = lesson
        self._shifts[(pulse + self._ahead) % size] = (
            self._weights @ self._lessons[(pulse + self._taps) % size]
        )

    def _forget(self, reference: Reference, pulse: int) -> None:
        self._reference, self._pulse = reference, pulse - 1
        self._first = max(pulse, round((reference.start_s + FADE_S) / self._dt))
        self._taps, self._cycle = np.zeros(0, dtype=int), 0
        if reference.period_s and reference.period_s <= LONGEST_PERIOD_S:
            reach, period = math.ceil(3 * self._sigma), reference.period_s / self._dt
            # The filter needs the future of the last cycle, so a short one is taken several at a time.
            period *= math.ceil((self._ahead + reach + 1) / period)
            self._cycle = round(period)
            self._taps = self._ahead - self._cycle + np.arange(-reach, reach + 1)
            weights = np.exp(-0.5 * ((self._taps - self._ahead + period) / self._sigma) ** 2)
            self._weights = weights / weights.sum()
        size = self._cycle + len(self._taps) + len(self._offsets)
        self._shifts, self._lessons, self._errors = np.zeros((3, size, self._joints))
