"""Cutting waveforms out of a signal between its samples, and lining them up."""

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.ndimage import map_coordinates, spline_filter1d, uniform_filter1d

from ..windows import Array

_WHITENING_FLOOR = 0.03


def whitening_taps(row: Array, period: float) -> Array:
    """A causal filter that flattens a channel's spectrum, except where it is nearly empty.

    Slow background then weighs less in a distance, and each spike gets shorter, so that fewer overlap.
    """
    order = max(round(period / 2), 2)
    # Loud stretches are turned down, so that the spectrum is the background's, not that of sparse spikes.
    power = uniform_filter1d(row * row, round(4 * period))
    row = row / np.sqrt(np.maximum(power, np.quantile(power, 0.75)).clip(1e-4 * power.mean() or 1))
    correlation = np.array([row[lag:] @ row[: len(row) - lag] for lag in range(order + 1)])
    correlation[0] = correlation[0] or 1
    peak = np.abs(np.fft.hfft(correlation * np.linspace(1, 0, order + 1), 8 * order)).max()
    correlation[0] += _WHITENING_FLOOR * peak
    taps = np.concatenate(([1.0], -solve_toeplitz(correlation[:-1], correlation[1:])))
    # Far above the spikes' own frequency there is only noise.
    return np.convolve(taps, np.hanning(max(round(period / 5), 1) + 2)[1:-1])


class Cutter:
    """Times are in samples. Waveforms are shaped (spikes, channels, samples)."""

    def __init__(self, signal: Array, period: float) -> None:
        self._splines = spline_filter1d(signal, axis=1, mode="mirror")
        self.period = period
        # Ten points a period hold all there is, however fast the signal was sampled.
        self._step = max(period / 10, 1)
        self._core = self._step * np.arange(
            -round(1.25 * period / self._step), round(1.25 * period / self._step) + 1
        )
        self._shifts = period * np.linspace(-0.75, 0.75, 25)

    def cut(self, times: Array, offsets: Array | None = None) -> Array:
        """By default the core, which holds most of a spike and little of its neighbours."""
        at = times[:, None] + (self._core if offsets is None else offsets)
        rows = [map_coordinates(row, [at], prefilter=False, mode="mirror") for row in self._splines]
        return np.stack(rows, axis=1)

    def typical(self, times: Array, offsets: Array | None = None) -> Array:
        """The mean of the middle half at each point, which overlapping spikes do not move."""
        ranked = np.sort(self.cut(times[:: len(times) // 300 + 1], offsets), axis=0)
        return ranked[len(ranked) // 4 : len(ranked) - len(ranked) // 4].mean(axis=0)

    def lagged(self, times: Array, lags: Array, offsets: Array | None = None) -> Array:
        """The typical waveform, later by each of `lags`, and faded out beyond its core."""
        at = (self._core if offsets is None else offsets) - lags[:, None]
        fade = np.clip(2 * (1.5 - np.abs(at) / self.period), 0, 1)
        fine = np.arange(-1.5 * self.period, 1.5 * self.period, self._step / 3)
        return np.stack([np.interp(at, fine, row) * fade for row in self.typical(times, fine)], axis=1)

    def align(self, times: Array, like: Array) -> Array:
        """Move each of `times` to where its waveform best matches the typical one at `like`."""
        reach = round(2 * self.period / self._step)
        wide: Array = np.linspace(-reach * self._step, reach * self._step, 2 * reach + 1)
        bank = self.lagged(like, self._shifts, wide)
        match = self.cut(times, wide).reshape(len(times), -1) @ bank.reshape(len(bank), -1).T
        best = np.clip(match.argmax(axis=1), 1, len(bank) - 2)
        before, at, after = (match[np.arange(len(times)), best + side] for side in (-1, 0, 1))
        vertex = np.clip(0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-30), -1, 1)
        return times + self._shifts[best] + vertex * (self._shifts[1] - self._shifts[0])
