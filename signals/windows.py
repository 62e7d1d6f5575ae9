"""Cuts a stream into overlapping windows, whatever blocks it arrives in."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Windows:
    """Window k holds `size` samples from sample round(k × step), so a fractional step does not drift."""

    def __init__(self, channels: int, size: int, step: float) -> None:
        self.size, self.step = size, step
        self.count = 0
        """Windows given so far."""
        self._held = np.empty((channels, 0))
        self._held_from = 0

    def starts(self, first: int, stop: int) -> NDArray[np.int64]:
        """The first sample of each window from `first` up to `stop`."""
        return np.rint(np.arange(first, stop) * self.step).astype(np.int64)

    def feed(self, block: Array) -> Array:
        """The windows that `block` (channels, samples) completes, shaped (channels, windows, size)."""
        held = np.concatenate([self._held, block], axis=1)
        last_start = self._held_from + held.shape[1] - self.size
        starts = self.starts(self.count, int(last_start / self.step) + 2)
        starts = starts[starts <= last_start] - self._held_from
        self.count += len(starts)
        spent = min(round(self.count * self.step) - self._held_from, held.shape[1])
        self._held, self._held_from = held[:, spent:], self._held_from + spent
        if not len(starts):
            return np.empty((len(held), 0, self.size))
        return sliding_window_view(held, self.size, axis=1)[:, starts]
