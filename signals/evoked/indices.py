"""The fatigue indices of Watanabe et al. Each maximum is the largest seen so far at the same intensities."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from .tape import Array

T = TypeVar("T")
REMEMBERED = 64
LEAST_SECOND = 0.1
"""Of the single M-wave. An interval that never gave more lies in the refractory period, and shows noise."""
HOLD_S = 2.0
SETTLE_S = 1.0
"""Force takes this long to follow a change of intensity."""


def setting(levels: Array) -> Hashable:
    """Equal for pulses at the same intensities."""
    return np.rint(levels * 1000).astype(np.int32).tobytes()


def _recall(memory: dict[Hashable, T], key: Hashable, new: T) -> T:
    memory[key] = memory.pop(key, new)
    if len(memory) > REMEMBERED:
        del memory[next(iter(memory))]
    return memory[key]


class DoubletIndex:
    """FI_2nd, and the terms of eq. 3-7, from the latest doublet at each interval."""

    def __init__(self, intervals_s: Sequence[float]) -> None:
        self._intervals_s = np.array(intervals_s)
        self._maxima: dict[Hashable, Array] = {}
        self._waves: dict[int, Array] = {}
        self._setting: Hashable = None
        self._last_s, self._gap_s = -np.inf, np.inf
        self._unknown = self._known = (np.nan, np.full(len(intervals_s) + 1, np.nan))

    def feed(self, t_s: float, interval_s: float, levels: Array, second: Array, single: Array) -> None:
        slot = int(np.abs(self._intervals_s - interval_s).argmin())
        paused = t_s - self._last_s > max(3 * self._gap_s, HOLD_S)
        if paused or setting(levels) != self._setting:
            self._waves, self._known = {}, self._unknown
        self._setting, self._gap_s, self._last_s = setting(levels), t_s - self._last_s, t_s
        self._waves[slot] = second
        # The last entry is the single M-wave's.
        maxima = _recall(self._maxima, self._setting, np.zeros(len(self._intervals_s) + 1))
        maxima[slot], maxima[-1] = max(maxima[slot], np.ptp(second)), max(maxima[-1], np.ptp(single))
        used = maxima[:-1] > LEAST_SECOND * maxima[-1]
        if len(self._waves) == len(self._intervals_s) and used.any():
            waves = np.array([0 * single, *(self._waves[slot] for slot in sorted(self._waves)), single])
            shares = np.ptp(waves[1:-1][used], axis=1) / maxima[:-1][used]
            self._known = (1 - float(np.mean(shares**2)), np.ptp(np.diff(waves, axis=0), axis=1))

    def read(self, t_s: float) -> tuple[float, Array]:
        """FI_2nd, and the amplitudes V_3, V_5−3, … V_single−15 for whatever the intervals are."""
        return self._known if t_s - self._last_s <= HOLD_S else self._unknown


class ForceIndex:
    """FI = (τ_max − τ) / τ_max, with force counted from its value at rest."""

    def __init__(self) -> None:
        self._maxima: dict[Hashable, list[float]] = {}
        self._setting: Hashable = None
        self._since_s = self._rest = self._noise = 0.0

    def feed(self, t_s: float, levels: Array | None, force: Array) -> float:
        """`force` holds one span's samples. `levels` is None if intensities changed within it."""
        now = None if levels is None else setting(levels)
        if now is None or now != self._setting:
            self._setting, self._since_s = now, t_s
        if levels is None or not len(force) or not np.isfinite(mean := float(force.mean())):
            return np.nan
        settled = t_s - self._since_s >= SETTLE_S
        if not levels.any():
            if settled or not self._maxima:
                self._rest, self._noise = mean, float(force.std())
            return np.nan
        if not settled:
            return np.nan
        largest = _recall(self._maxima, now, [0.0])
        largest[0] = max(largest[0], abs(mean - self._rest))
        return 1 - abs(mean - self._rest) / largest[0] if largest[0] > 10 * self._noise else np.nan
