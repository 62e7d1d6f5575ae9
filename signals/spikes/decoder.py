"""Assigns the spikes of a file or a stream to learned templates."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, shift

from ..units.conditioning import Conditioner
from ..units.decoding import NO_DISCHARGES, Discharges, in_order
from ..windows import Array
from .templates import Templates, whitened

_PASSES = 3
"""Each takes its spikes out of the signal, which uncovers those that they overlapped."""
_LARGEST = 2.0
"""Of a template's size."""
_LEAST_EXPLAINED = 0.35
"""Of the energy in a spike's core."""
_LEFTOVER = 0.15
_CHUNK = 4096


class SpikeDecoder:
    """The result does not depend on how the signal is cut into blocks."""

    def __init__(self, templates: Templates) -> None:
        self._conditioner = Conditioner(templates.rate_hz, templates.highpass_hz)
        self._taps = np.array(templates.whitening)
        self._recent = np.zeros(self._taps.shape)
        self._passes: list[_Pass] = []
        delay = 0
        for _ in range(_PASSES if templates.units else 0):
            self._passes.append(_Pass(templates, delay))
            delay += self._passes[-1].delay
        self.latency_s = delay / templates.rate_hz

    def feed(self, block: NDArray[np.floating]) -> Discharges:
        signal, order = np.hstack((self._recent, self._conditioner.feed(block))), self._taps.shape[1]
        self._recent, signal = signal[:, -order:], whitened(signal, self._taps)[:, order:]
        parts = []
        for start in range(0, signal.shape[1], _CHUNK):
            residual = signal[:, start : start + _CHUNK]
            removed = np.zeros(residual.shape[1])
            for one in self._passes:
                found, residual, removed = one.feed(residual, removed)
                parts.append(found)
        return in_order(parts)


class _Pass:
    """Finds where subtracting a template lowers the energy most, and hands on what is left, `delay` later."""

    def __init__(self, templates: Templates, late: int) -> None:
        units, (self._from, self._to) = templates.units, templates.core
        # Spikes fall between samples, so each template comes at several fractions of one.
        phases = np.linspace(0, 1, int(np.clip(round(80 / (self._to - self._from)), 1, 6)), endpoint=False)
        scaled = templates.whitened()
        self._shapes = np.array(
            [[shift(row, p, mode="nearest") for row in w] for w in scaled for p in phases]
        )
        self._cores = self._shapes[:, :, self._from : self._to].reshape(len(self._shapes), -1)
        self._energy = np.square(self._cores).sum(axis=1)
        self._unit = np.repeat(np.arange(len(units)), len(phases))
        self._peak = np.array([unit.peak + phase for unit in units for phase in phases])
        self._smallest = np.array([unit.smallest for unit in units])[self._unit]
        self._rate_hz = templates.rate_hz
        self._length = self._shapes.shape[2]
        self._reach = max(round(0.75 * (self._to - self._from)), 1)
        self.delay = self._length + self._reach
        self._signal = np.zeros((len(templates.channels), self.delay + self._reach))
        self._taken = np.zeros(self._signal.shape)
        self._removed = np.zeros(self._signal.shape[1])
        self._first = -late - self._signal.shape[1]

    def feed(self, fresh: Array, removed: Array) -> tuple[Discharges, Array, Array]:
        """`removed` is the power that earlier passes took from each sample."""
        removed = np.concatenate((self._removed, removed))
        count, reach = fresh.shape[1], self._reach
        signal, taken = np.hstack((self._signal, fresh)), np.hstack((self._taken, np.zeros(fresh.shape)))
        windows = sliding_window_view(signal[:, self._from :], self._to - self._from, axis=1)
        cores = windows[:, : count + 2 * reach].transpose(1, 0, 2).reshape(count + 2 * reach, -1)
        match = np.ascontiguousarray(cores) @ self._cores.T
        lowered = 2 * match - self._energy
        most = lowered.max(axis=1)
        is_peak = (most > 0) & (most == maximum_filter1d(most, 2 * reach + 1))
        at = np.flatnonzero(is_peak[reach:-reach]) + reach
        found = NO_DISCHARGES
        if len(at):
            best = lowered[at].argmax(axis=1)
            size = match[at, best] / self._energy[best]
            explained = size * match[at, best] / np.square(cores[at]).sum(axis=1)
            fits = (size >= self._smallest[best]) & (size <= _LARGEST) & (explained >= _LEAST_EXPLAINED)
            # What a large spike leaves behind is no spike of a small unit.
            fits &= most[at] > _LEFTOVER * removed[at[:, None] + np.arange(self._from, self._to)].sum(axis=1)
            at, best, size = at[fits], best[fits], size[fits]
            for start, shape, scale in zip(at, self._shapes[best], np.clip(size, 0.8, 1.2), strict=True):
                taken[:, start : start + self._length] += scale * shape
            found = Discharges((self._first + at + self._peak[best]) / self._rate_hz, self._unit[best], size)
        self._signal, self._taken, self._removed = signal[:, count:], taken[:, count:], removed[count:]
        self._first += count
        done = slice(reach, reach + count)
        return found, (signal - taken)[:, done], removed[done] + np.square(taken[:, done]).sum(axis=0)
