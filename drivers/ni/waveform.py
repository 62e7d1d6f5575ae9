"""Where a period's pulses lie in a block of output samples, one output at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base import Plan, Pulse

GAP_S = 100e-6
"""At 0 V between the pulses of two outputs."""


class Placed(NamedTuple):
    """In samples."""

    start: int
    width: int
    output: int
    current_mA: float
    interval: int = 0

    @property
    def end(self) -> int:
        return self.start + 2 * self.width


class Layout:
    """Each output has its own slot, so that its pulses keep their rhythm whatever the others do."""

    def __init__(self, plan: Plan, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        widest_us = max((pulse.width_us for pulse in plan.largest), default=0.0)
        self.slot = 2 * self._samples(widest_us / 1e6) + math.ceil(GAP_S * rate_hz - 1e-6)
        self._home = {pulse.output: index * self.slot for index, pulse in enumerate(plan.largest)}
        doublet_s = max((pulse.doublet_s for pulse in plan.largest), default=0.0)
        # A doublet takes two slots, and may leave a gap too small for another pulse.
        self.span = len(self._home) * self.slot * (3 if doublet_s else 1) + round(doublet_s * rate_hz)

    def _samples(self, seconds: float) -> int:
        return math.floor(seconds * self._rate_hz + 1e-6)

    def place(self, pulses: Sequence[Pulse]) -> list[Placed]:
        """In order of time. An output gives way where another's doublet has taken its slot."""
        placed: list[Placed] = []
        for pulse in sorted(pulses, key=lambda pulse: self._home[pulse.output]):
            width = self._samples(pulse.width_us / 1e6)
            if not (width > 0 and pulse.current_mA > 0):
                continue
            offsets = (0, round(pulse.doublet_s * self._rate_hz)) if pulse.doublet_s else (0,)
            start = self._home[pulse.output]
            while clear := [
                other.start + self.slot - offset
                for other in placed
                for offset in offsets
                if abs(start + offset - other.start) < self.slot
            ]:
                start = max(clear)
            placed += [Placed(start + at, width, pulse.output, pulse.current_mA, at) for at in offsets]
        return sorted(placed)


def render(placed: Sequence[Placed], outputs: int, length: int, mA_per_V: float) -> NDArray[np.float64]:
    """Volts, a row per output. The block grows if it must, so that it always ends at 0 V."""
    block = np.zeros((outputs, max([length, *(pulse.end + 1 for pulse in placed)])))
    for pulse in placed:
        turn = pulse.start + pulse.width
        block[pulse.output, pulse.start : turn] = pulse.current_mA / mA_per_V
        block[pulse.output, turn : pulse.end] = -pulse.current_mA / mA_per_V
    return block
