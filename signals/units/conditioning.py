"""The causal filter in front of every decoder, the same for a file and for a live stream."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt

from ..windows import Array


class Conditioner:
    """Filters and keeps every `step`-th sample. A missing sample repeats the one before it."""

    def __init__(self, rate_hz: float, low_hz: float, high_hz: float | None = None, step: int = 1) -> None:
        self._sos = np.asarray(butter(2, low_hz, "highpass", fs=rate_hz, output="sos"))
        if high_hz is not None:
            # Only decimation needs a steep edge.
            lowpass = butter(2 if step == 1 else 4, high_hz, fs=rate_hz, output="sos")
            self._sos = np.vstack((self._sos, np.asarray(lowpass)))
        self._step = step
        self._seen = 0
        self._offset = self._last = self._state = np.empty(0)

    def feed(self, block: NDArray[np.floating]) -> Array:
        if not block.shape[1]:
            return np.empty(block.shape)
        if not self._seen:
            self._offset, self._last = np.full((2, len(block)), np.nan)
            self._state = np.zeros((len(self._sos), len(block), 2))
        filtered, self._state = sosfilt(self._sos, self._levelled(block), zi=self._state)
        kept = filtered[:, -self._seen % self._step :: self._step]
        self._seen += block.shape[1]
        return kept

    def _levelled(self, block: NDArray[np.floating]) -> Array:
        """Less each channel's first value, so that an offset starts no transient."""
        known = np.isfinite(block)
        rows = np.arange(len(block))
        first = np.where(known.any(axis=1), block[rows, known.argmax(axis=1)], np.nan)
        self._offset = np.where(np.isnan(self._offset), first, self._offset)
        if not known.all():
            latest = np.maximum.accumulate(np.where(known, np.arange(1, block.shape[1] + 1), 0), axis=1)
            block = np.take_along_axis(np.column_stack((self._last, block)), latest, axis=1)
        self._last = block[:, -1].copy()
        return np.nan_to_num(np.subtract(block, self._offset[:, None], dtype=float), copy=False)
