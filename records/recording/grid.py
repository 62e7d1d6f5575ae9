"""Lays a stream's frames on a regular grid of samples, leaving room for those that were lost."""

from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...protocol.errors import InputError
from ...protocol.frames import Frame
from ...protocol.topics import Stream

# A device's count of samples is believed while the host's clock agrees with it this well.
_AGREEMENT_S = 0.25
_KNOT_S = 0.1


class Gap(NamedTuple):
    t_s: float
    """When the first missing sample was due."""
    duration_s: float
    samples: int


class Grid:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.recorded = 0
        self.length = 0
        """Recorded and lost samples together."""
        self.gaps: list[Gap] = []
        self.start_s = 0.0
        self.end_s = 0.0
        self._next_sample = 0
        self._knots_s, self._knot_positions = array("d"), array("d")

    def place(self, frame: Frame) -> int:
        """The position of the frame's first column."""
        rows, columns = frame.data.shape
        if rows != len(self.stream.channels) or not abs(frame.t_s) < 1e10:
            raise InputError(f"A frame of {frame.topic!r} does not fit its stream: the recording is damaged.")
        if not columns:
            return self.length
        lost = self._lost_before(frame) if self.recorded else 0
        if not self.recorded:
            self.start_s = frame.t_s
        if lost:
            self.gaps.append(Gap(self.end_s, lost / self.stream.rate_hz, lost))
        position = self.length + lost
        if not self.recorded or frame.t_s >= self._knots_s[-1] + _KNOT_S:
            self._knots_s.append(frame.t_s)
            self._knot_positions.append(position)
        self.recorded += columns
        self.length = position + columns
        self._next_sample = frame.first_sample + columns
        self.end_s = frame.t_s + (columns / self.stream.rate_hz if self.stream.rate_hz else 0.0)
        return position

    def _lost_before(self, frame: Frame) -> int:
        rate_hz = self.stream.rate_hz
        if not rate_hz:
            return 0
        counted, late_s = frame.first_sample - self._next_sample, frame.t_s - self.end_s
        if counted >= 0 and abs(late_s - counted / rate_hz) <= max(_AGREEMENT_S, 0.5 / rate_hz):
            return counted
        # The device started again, so only the host's clock knows how long it was away.
        return max(round(late_s * rate_hz), 0)

    @property
    def knots(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Host times about 0.1 s apart, and the positions that were sampled then."""
        return np.array(self._knots_s), np.array(self._knot_positions)

    def grid_s(self, t_s: ArrayLike) -> NDArray[np.float64]:
        """Host times as seconds along the grid, which follows the device's clock and so drifts from them."""
        knots_s, positions = self.knots
        ahead_s = positions / self.stream.rate_hz - knots_s
        return np.asarray(t_s, float) + np.interp(np.asarray(t_s, float), knots_s, ahead_s)
