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

    def __init__(self, intervals_s: Sequence[float], rows: int) -> None:
        self._intervals_s = np.array(intervals_s)
        self._maxima: dict[Hashable, Array] = {}
        self._setting: Hashable = None
        self._last_s, self._gap_s = -np.inf, np.inf
        # A slot per interval, and last the single M-wave's.
        self._sizes = np.full((len(intervals_s) + 1, rows), np.nan)
        self._waves = np.zeros(0)
        self._unknown = self._known = (self._sizes[0].copy(), self._sizes.T.copy())

    def feed(self, t_s: float, interval_s: float, levels: Array, second: Array, single: Array) -> None:
        """The waves have a row per EMG channel; in `second` it is NaN where either is unsound."""
        slot, now = int(np.abs(self._intervals_s - interval_s).argmin()), setting(levels)
        if t_s - self._last_s > max(3 * self._gap_s, HOLD_S) or now != self._setting:
            self._waves = np.full((len(self._sizes), *single.shape), np.nan)
            self._sizes[:] = np.nan
        self._setting, self._gap_s, self._last_s = now, t_s - self._last_s, t_s
        waves, sizes = self._waves, self._sizes
        waves[slot], waves[-1] = second, single + 0 * second
        sizes[[slot, -1]] = _swing(waves[[slot, -1]])
        maxima = _recall(self._maxima, now, np.zeros(sizes.shape))
        np.fmax(maxima, sizes, out=maxima)
        used = maxima[:-1] > LEAST_SECOND * maxima[-1]
        shares, count = sizes[:-1] / np.where(used, maxima[:-1], np.inf), used.sum(axis=0)
        fi_2nd = 1 - (shares * shares).sum(axis=0) / np.where(count, count, np.nan)
        self._known = (fi_2nd, np.concatenate((sizes[:1], _swing(waves[1:] - waves[:-1]))).T)

    def read(self, t_s: float) -> tuple[Array, Array]:
        """Per EMG channel FI_2nd, and the amplitudes V_3, V_5−3, … V_single−15 for the intervals in use."""
        return self._known if t_s - self._last_s <= HOLD_S else self._unknown


def _swing(waves: Array) -> Array:
    return waves.max(axis=-1) - waves.min(axis=-1)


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
