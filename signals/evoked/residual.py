"""Voluntary EMG between pulses: what is left once the evoked response is predicted and taken away.

Each period is fitted with the mean of the periods around it, that mean's slope (for jitter) and their trend
(for changing intensity). Voluntary activity does not repeat, so it stays.
"""

import numpy as np

from .cutting import LEAD, SAMPLE, Montage
from .tape import Array, Span

HISTORY = 10
NEIGHBOURS = 8.0
"""A period that many away has 1/e of the nearest one's weight."""
LEAST_PEERS = 3
LONGEST_S = 0.07
"""A response is over after this long."""
SILENCE_S = 0.021
SPARE_S = 0.25


class Residual:
    def __init__(self, montage: Montage) -> None:
        rows, rate_hz = len(montage.over), montage.rate_hz
        self._artefact = np.arange(-LEAD, round(montage.blank_s * rate_hz) + 1)
        self._longest, self._silence = round(LONGEST_S * rate_hz), SILENCE_S * rate_hz
        self._history, self._patterns = np.zeros((0, rows, self._longest)), np.zeros(0, np.int64)
        self._spare = np.zeros((rows, round(SPARE_S * rate_hz)))
        self._ahead = self._spare[:, :0]

    def feed(self, span: Span, pulses: Array) -> Array:
        """The span's core, cleaned. Stretches that cannot be cleaned repeat the clean ones before them."""
        data, size = span.data[:, span.start - span.origin :].copy(), span.stop - span.start
        # The previous span's last period reaches into this one.
        done = self._ahead.shape[1]
        data[:, :done] = self._ahead
        at = np.rint(pulses[:, SAMPLE]).astype(int) - span.start
        new = (at >= done + LEAD) & (at + self._artefact[-1] < data.shape[1])
        begins, patterns = self._periods(at[new], pulses[new])
        ends = np.minimum(begins + self._longest, np.append(begins[1:], data.shape[1]))
        if (due := begins < size).any():
            clear = np.ones(data.shape[1], bool)
            clear[at[new, None] + self._artefact] = False
            self._clean(data, clear, begins[due], ends[due], patterns[due])
            done = ends[due][-1]
        self._ahead = data[:, size:done]
        return self._fill(data[:, :size])

    def _periods(self, at: Array, pulses: Array) -> tuple[Array, Array]:
        """Where each begins, and a hash of the channels that fire in it; 0 if it holds a doublet.

        A period ends when one of its channels fires again, unless as a doublet, or after a silence.
        """
        begins, periods, last = [], [], 0
        for sample, (_, channel, _, interval_s) in zip(at.tolist(), pulses.tolist(), strict=True):
            if not periods or sample - last > self._silence or (channel in periods[-1] and not interval_s):
                begins.append(sample - LEAD)
                periods.append([])
            periods[-1].append(None if interval_s else channel)
            last = sample
        patterns = [0 if None in period else hash(tuple(period)) for period in periods]
        return np.array(begins, int), np.array(patterns, np.int64)

    def _clean(self, data: Array, clear: Array, begins: Array, ends: Array, patterns: Array) -> None:
        index = begins[:, None] + np.arange(self._longest)
        periods = data[:, np.minimum(index, ends[:, None] - 1)].transpose(1, 0, 2)
        broken = np.isnan(periods.sum(axis=2))
        periods[broken] = 0
        # One dead channel does not keep the others from being cleaned.
        patterns = patterns * ~broken.all(axis=1)
        pool, known = np.concatenate((self._history, periods)), np.concatenate((self._patterns, patterns))
        self._history, self._patterns = pool[-HISTORY:], known[-HISTORY:]
        away = np.arange(len(pool)) - np.arange(len(pool) - len(periods), len(pool))[:, None]
        peers = (known == patterns[:, None]) & (known != 0) & (away != 0)
        weights = peers * np.exp(-((away / NEIGHBOURS) ** 2))
        length = int((ends - begins).max())
        index, x = index[:, :length], periods[:, :, :length]
        inside = index < ends[:, None]
        used = inside & clear.take(index, mode="clip") & (peers.sum(axis=1) >= LEAST_PEERS)[:, None]
        # Axes: period, channel, shape (mean, trend, slope, offset), time.
        shapes = np.ones((*x.shape[:2], 4, length))
        mixed = np.array((weights, weights * away)) @ pool[:, :, :length].reshape(len(pool), -1)
        shapes[:, :, :2] = mixed.reshape(2, *x.shape).transpose(1, 2, 0, 3)
        shapes[:, :, 2, 1:-1] = shapes[:, :, 0, 2:] - shapes[:, :, 0, :-2]
        shapes[:, :, 2, [0, -1]] = 0
        shapes *= used[:, None, None]
        gram = shapes @ shapes.swapaxes(2, 3)
        fit = np.linalg.solve(gram + np.eye(4) * (1e-10 * gram + 1e-100), shapes @ x[..., None])
        left = np.where(used[:, None], x - (fit.swapaxes(2, 3) @ shapes)[:, :, 0], np.nan)
        left[broken] = np.nan
        data[:, index[inside]] = left.transpose(1, 0, 2)[:, inside]

    def _fill(self, data: Array) -> Array:
        """Mirror the clean samples into each hole, which keeps their amplitude and spectrum."""
        holes = np.isnan(data)
        clean = ~holes.all(axis=0)
        pool = np.concatenate((self._spare, np.where(holes, 0.0, data)[:, clean]), axis=1)
        index = np.arange(data.shape[1])
        depth = index - np.maximum.accumulate(np.where(clean, index, -1))
        last = self._spare.shape[1] + np.cumsum(clean) - 1
        filled = pool[:, last - depth % self._spare.shape[1]]
        self._spare = pool[:, -self._spare.shape[1] :]
        return filled
