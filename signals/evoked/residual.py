"""Voluntary EMG between pulses: what is left once the evoked response is predicted and taken away.

Each period is fitted with the mean of the periods before it, that mean's slope (for jitter) and their trend
(for changing intensity). Voluntary activity does not repeat, so it stays.
"""

from collections import deque

import numpy as np

from .cutting import CHANNEL, INTERVAL_S, LEAD, SAMPLE, Montage
from .tape import Array, Span

HISTORY = 12
LEAST_HISTORY = 3
LONGEST_S = 0.07
"""A response is over after this long."""
SPARE_S = 0.25


class Residual:
    def __init__(self, montage: Montage) -> None:
        self._blank = round(montage.blank_s * montage.rate_hz)
        self._longest = round(LONGEST_S * montage.rate_hz)
        self._history: deque[Array] = deque(maxlen=HISTORY)
        self._pattern: list[float] = []
        self._spare = np.zeros((len(montage.over), round(SPARE_S * montage.rate_hz)))
        self._ahead = self._spare[:, :0]

    def feed(self, span: Span, pulses: Array) -> Array:
        """The span's core, cleaned. Stretches that cannot be cleaned repeat the clean ones before them."""
        data = span.data[:, span.start - span.origin :].copy()
        # The previous span's last period reaches into this one.
        done = self._ahead.shape[1]
        data[:, :done] = self._ahead
        at = np.rint(pulses[:, SAMPLE]).astype(int) - span.start
        starts = self._periods(pulses, at >= done + LEAD)
        size = span.stop - span.start
        for first, last in zip(starts, [*starts[1:], len(pulses)], strict=False):
            begin = at[first] - LEAD
            if begin >= size:
                break
            done = min(at[first] + self._longest, at[last] - LEAD if last < len(at) else data.shape[1])
            self._clean(data[:, begin:done], pulses[first:last], at[first:last] - begin)
        self._ahead = data[:, size:done]
        return self._fill(data[:, :size])

    def _periods(self, pulses: Array, new: Array) -> list[int]:
        """A period ends when one of its channels fires again, unless as a doublet, or after a silence."""
        starts: list[int] = []
        fired: set[float] = set()
        for index in np.flatnonzero(new).tolist():
            sample, channel, _, interval_s = pulses[index]
            again = channel in fired and not interval_s
            if not starts or again or sample - pulses[index - 1, SAMPLE] > 0.3 * self._longest:
                starts.append(index)
                fired = set()
            fired.add(channel)
        return starts

    def _clean(self, period: Array, pulses: Array, at: Array) -> None:
        pattern = pulses[:, CHANNEL].tolist()
        if pulses[:, INTERVAL_S].any() or np.isnan(period).any():
            period[:] = np.nan
            return
        if pattern != self._pattern:
            self._pattern = pattern
            self._history.clear()
        clear = np.ones(period.shape[1], bool)
        for index in at.tolist():
            clear[index - LEAD : index + self._blank + 1] = False
        past = np.array([old[:, : len(clear)] for old in self._history])
        self._history.append(np.pad(period, ((0, 0), (0, self._longest + LEAD - len(clear))), "edge"))
        if len(past) < LEAST_HISTORY or clear.sum() < 8:
            period[:] = np.nan
            return
        mean = past.mean(axis=0)
        trend = np.tensordot(np.linspace(-1, 1, len(past)) ** 3, past, 1)
        shapes = np.stack((mean, np.gradient(mean, axis=1), trend), axis=1)[:, :, clear]
        shapes -= shapes.mean(axis=2, keepdims=True)
        shapes /= np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-300
        x = period[:, clear] - period[:, clear].mean(axis=1, keepdims=True)
        fit = np.linalg.solve(shapes @ shapes.transpose(0, 2, 1) + 1e-9 * np.eye(3), shapes @ x[:, :, None])
        period[:, ~clear] = np.nan
        period[:, clear] = x - (fit * shapes).sum(axis=1)

    def _fill(self, data: Array) -> Array:
        """Mirror the clean samples into each hole, which keeps their amplitude and spectrum."""
        clean = ~np.isnan(data).all(axis=0)
        pool = np.concatenate((self._spare, np.nan_to_num(data[:, clean])), axis=1)
        index = np.arange(len(clean))
        depth = index - np.maximum.accumulate(np.where(clean, index, -1))
        last = self._spare.shape[1] + np.cumsum(clean) - 1
        filled = pool[:, last - depth % self._spare.shape[1]]
        self._spare = pool[:, -self._spare.shape[1] :]
        return filled
