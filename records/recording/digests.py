"""Summaries of a series whose memory does not grow with its length."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Trend:
    """Mean and maximum over stretches of time, which double in length whenever the end outgrows them."""

    BINS = 1024

    def __init__(self, names: tuple[str, ...], units: tuple[str, ...], bin_s: float) -> None:
        self.names, self.units, self.bin_s = names, units, bin_s
        self._sums, self._counts = np.zeros((2, len(names), self.BINS))
        self._tops = np.full((len(names), self.BINS), np.nan)

    def add(self, t_s: Array, values: Array) -> None:
        """`t_s` counts from 0, and `values` has a row per name. NaN is skipped."""
        while t_s.max(initial=0) >= self.BINS * self.bin_s:
            self.bin_s *= 2
            for table, join, empty in (
                (self._sums, np.add, 0),
                (self._counts, np.add, 0),
                (self._tops, np.fmax, np.nan),
            ):
                table[:, : self.BINS // 2] = join(table[:, ::2], table[:, 1::2])
                table[:, self.BINS // 2 :] = empty
        rows, columns = np.nonzero(np.isfinite(values))
        places = (rows, (np.maximum(t_s[columns], 0) // self.bin_s).astype(int))
        np.add.at(self._sums, places, values[rows, columns])
        np.add.at(self._counts, places, 1)
        np.fmax.at(self._tops, places, values[rows, columns])

    @property
    def t_s(self) -> Array:
        return np.linspace(0.5 * self.bin_s, (self.BINS - 0.5) * self.bin_s, self.BINS)

    def mean(self, name: str) -> Array:
        row = self.names.index(name)
        return self._sums[row] / np.where(self._counts[row], self._counts[row], np.nan)

    def top(self, name: str) -> Array:
        return self._tops[self.names.index(name)]


class Delays:
    """A histogram from 0.1 µs to 1000 s, in steps of 1 %."""

    EDGES_S = 1e-7 * 1.01 ** np.arange(2315)

    def __init__(self) -> None:
        self.counts = np.zeros(len(self.EDGES_S), int)
        """Of the delays up to each edge and above the one before."""
        self.max_s = np.nan

    def add(self, delays_s: Array) -> None:
        known = delays_s[np.isfinite(delays_s)]
        self.counts += np.bincount(np.searchsorted(self.EDGES_S[:-1], known), minlength=len(self.counts))
        self.max_s = float(np.fmax.reduce(known, initial=self.max_s))

    def quantile_s(self, share: float) -> float:
        """Rounded up to the next edge; NaN if there are no delays."""
        below = np.cumsum(self.counts)
        return float(np.minimum(self.EDGES_S[np.searchsorted(below, share * below[-1])], self.max_s))
