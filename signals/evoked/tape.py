"""Regroups blocks of any size into spans on a fixed grid, so that no result depends on the blocks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Span(NamedTuple):
    data: Array
    """A row per channel, with margins on both sides. Beyond the signal's ends it is NaN."""
    origin: int
    """The index in the signal of `data`'s first column."""
    start: int
    stop: int

    @property
    def core(self) -> Array:
        return self.data[:, self.start - self.origin : self.stop - self.origin]


class Tape:
    def __init__(self, rows: int, hop: int, before: int, after: int) -> None:
        self._hop, self._before = hop, before
        self._data = np.full((rows, before + hop + after), np.nan)
        self._filled, self._start = before, 0

    def feed(self, block: Array) -> list[Span]:
        spans = []
        while block.shape[1] >= (room := self._data.shape[1] - self._filled):
            self._data[:, self._filled :] = block[:, :room]
            self._filled += room
            block = block[:, room:]
            spans.append(self._turn())
        self._data[:, self._filled : self._filled + block.shape[1]] = block
        self._filled += block.shape[1]
        return spans

    def finish(self) -> list[Span]:
        spans = []
        while self._filled > self._before:
            self._data[:, self._filled :] = np.nan
            spans.append(self._turn())
        return spans

    def _turn(self) -> Span:
        data, start = self._data, self._start
        data[np.isinf(data)] = np.nan
        span = Span(data, start - self._before, start, start + min(self._hop, self._filled - self._before))
        self._data = np.empty_like(data)
        self._data[:, : -self._hop] = data[:, self._hop :]
        self._filled -= self._hop
        self._start += self._hop
        return span
