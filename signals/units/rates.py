"""A firing rate per unit, at a steady pace."""

import numpy as np
from numpy.typing import NDArray

from .decoding import NO_DISCHARGES, Discharges, in_order

RATE_HZ = 20.0


class RateMeter:
    """Column k is the discharges of the `window_s` up to (k + 1) / RATE_HZ, per second."""

    def __init__(self, units: int, window_s: float) -> None:
        self._units, self._window_s = units, window_s
        self._recent = NO_DISCHARGES
        self.columns = 0

    def feed(self, found: Discharges, complete_s: float) -> NDArray[np.float64]:
        """The new columns, given that every discharge before `complete_s` has now been fed."""
        t_s, unit, size = in_order((self._recent, found))
        ends_s = np.arange(self.columns + 1, int(complete_s * RATE_HZ + 1e-9) + 1) / RATE_HZ
        rates_hz = np.empty((self._units, len(ends_s)))
        for column, end_s in enumerate(ends_s):
            inside = (t_s > end_s - self._window_s) & (t_s <= end_s)
            rates_hz[:, column] = np.bincount(unit[inside], minlength=self._units) / min(
                self._window_s, end_s
            )
        self.columns += len(ends_s)
        kept = t_s > self.columns / RATE_HZ - self._window_s
        self._recent = Discharges(t_s[kept], unit[kept], size[kept])
        return rates_hz
