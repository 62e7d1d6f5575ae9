"""Cuts the response to each pulse out of the EMG, blanks artefacts, and isolates a doublet's second M-wave."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..quality import Flag
from .checks import Checks
from .tape import Array, Span

SAMPLE, CHANNEL, LEVEL, INTERVAL_S = range(4)
"""The columns of a table of pulses: position in the signal, which need not be whole; stimulation channel;
intensity, as a share of that channel's highest; and 0, or a second pulse's time since the first."""
SAME_LEVEL = 0.005
"""Two responses are subtracted only if no intensity differs by more."""
LEAST_SAMPLES = 4
LEAD = 2
"""Samples by which interpolation spreads an artefact backwards."""


@dataclass(frozen=True)
class Montage:
    rate_hz: float
    over: tuple[int, ...]
    """Per EMG channel, the stimulation channel whose muscle it lies over, or -1."""
    channels: int = 1
    window_s: tuple[float, float] = (0.002, 0.025)
    blank_s: float = 0.0015
    intervals_s: tuple[float, ...] = ()
    """Of the doublets, in rising order."""
    spacing_m: float | None = None
    """Between consecutive EMG channels along the fibres of one muscle."""
    late_s: tuple[float, float] | None = None
    """A second window, for a reflex. Only its amplitude is measured."""

    @cached_property
    def offsets(self) -> Array:
        """The window's samples, counted from the pulse."""
        start, stop = (edge_s * self.rate_hz for edge_s in self.window_s)
        return np.arange(math.ceil(start - 1e-6), math.floor(stop + 1e-6) + 1)


class Responses(NamedTuple):
    """An entry per pulse and EMG channel over its muscle, in the order of time. A doublet's first pulse has
    none, since the second response overlaps its own."""

    pulses: Array
    rows: Array
    levels: Array
    """Of every stimulation channel at that time: (responses, channels)."""
    waves: Array
    blanked: Array
    """Where a wave is only a line across an artefact, or held after the next pulse."""
    flags: Array


class _Single(NamedTuple):
    """A single pulse, and the signal around it."""

    span: Span
    pulses: Array
    sample: float
    end: float
    levels: Array


class Cutter:
    def __init__(self, montage: Montage, exact: bool = True) -> None:
        """Unless the pulses' times are `exact`, a doublet is first slid onto the single pulse before it."""
        self._montage, self.exact = montage, exact
        self._over = np.array(montage.over)
        self._blank = min(montage.blank_s, max(montage.window_s[0], 0.0)) * montage.rate_hz
        self._checks = Checks(montage.rate_hz, montage.window_s[1], len(montage.over))
        self._last_single: dict[int, _Single] = {}

    def cut(self, span: Span, pulses: Array, due: Array) -> Responses:
        """`pulses` are all those that touch the span, in order; `due` marks the ones to measure."""
        samples, channels, seconds = pulses[:, SAMPLE], pulses[:, CHANNEL], pulses[:, INTERVAL_S] > 0
        levels = np.zeros((len(pulses), self._montage.channels))
        ends, doubled = np.full(len(pulses), np.inf), np.zeros(len(pulses), bool)
        reach = self._montage.offsets[-1]
        for channel in map(int, set(channels.tolist())):
            own = np.flatnonzero(channels == channel)
            ends[own[:-1]], doubled[own[:-1]] = samples[own[1:]], seconds[own[1:]]
            latest = own[np.maximum(np.searchsorted(samples[own], samples + reach) - 1, 0)]
            levels[:, channel] = pulses[latest, LEVEL] * (np.abs(samples[latest] - samples) < reach)
            levels[own, channel] = pulses[own, LEVEL]
        which, rows = np.nonzero((due & ~doubled)[:, None] & (channels[:, None] == self._over))
        waves, nearest = self._read(span, samples[which], rows)
        blanked = self._blanked(samples, samples, ends)[which]
        flags = self._checks.flags(span, samples, rows, nearest, blanked)
        listed = pulses.tolist()
        for index in dict.fromkeys(which.tolist()):
            channel = int(listed[index][CHANNEL])
            if not listed[index][INTERVAL_S]:
                self._last_single[channel] = _Single(
                    span, samples, samples[index], ends[index], levels[index]
                )
                continue
            own, single = which == index, self._last_single.pop(channel, None)
            if single is None or abs(single.levels[channel] - levels[index, channel]) > SAME_LEVEL:
                flags[own] |= np.uint8(Flag.MISSING)
                continue
            interval = pulses[index, INTERVAL_S] * self._montage.rate_hz
            if not self.exact:
                first = self._slide(span, samples, samples[index] - interval, interval, single, rows[own])
                waves[own] = self._read(span, np.full(own.sum(), first + interval), rows[own])[0]
            at = np.array([single.sample + interval])
            tail, nearest = self._read(single.span, at.repeat(own.sum()), rows[own])
            hidden = self._blanked(single.pulses, at, np.array([single.end]))
            waves[own] -= tail
            blanked[own] |= hidden
            flags[own] |= self._checks.spoilt(rows[own], nearest, blanked[own])
            # Another muscle's response would not cancel.
            if np.abs(single.levels - levels[index]).max() > 4 * SAME_LEVEL:
                flags[own] |= np.uint8(Flag.MISSING)
        _bridge(waves, blanked)
        lost = np.isnan(waves).any(axis=1) | (blanked.sum(axis=1) > 0.75 * blanked.shape[1])
        flags[lost] |= np.uint8(Flag.MISSING)
        waves[flags & np.uint8(Flag.MISSING) > 0] = np.nan
        return Responses(pulses[which], rows, levels[which], waves, blanked, flags)

    def _slide(
        self, span: Span, samples: Array, first: float, interval: float, single: _Single, rows: Array
    ) -> float:
        """Until the second M-wave begins, a doublet's response is the single's: match the two there."""
        offsets, start = self._montage.offsets, first
        early = ~self._blanked(samples, np.array([first]), np.array([np.inf]))[0] & (
            offsets <= offsets[0] + interval
        )
        model = self._read(single.span, np.full(len(rows), single.sample), rows)[0]
        slope = np.gradient(model, axis=1)[:, early]
        # Where the first M-wave has hardly begun, noise would decide.
        power = (slope * slope).sum() + (0.002 * np.ptp(model)) ** 2
        for _ in range(3 if power > 0 else 0):
            misses = (model - self._read(span, np.full(len(rows), first), rows)[0])[:, early]
            first = np.clip(first + np.nan_to_num((misses * slope).sum() / power), start - LEAD, start + LEAD)
        return first

    def _read(self, span: Span, samples: Array, rows: Array) -> tuple[Array, Array]:
        """The windows on each pulse's own time grid, and the samples as recorded."""
        offsets = self._montage.offsets
        whole = np.floor(samples + 1e-6)
        t = (samples - whole)[:, None]
        first = rows * span.data.shape[1] + whole.astype(int) - span.origin + offsets[0] - 1
        raw = span.data.take(first[:, None] + np.arange(len(offsets) + 3), mode="clip")
        a, b, c, d = raw[:, :-3], raw[:, 1:-2], raw[:, 2:-1], raw[:, 3:]
        if not (t > 1e-6).any():
            return b.copy(), b
        # Catmull-Rom: a straight line would flatten the peaks by a share that depends on the pulse's phase.
        u = 1 - t
        outer = a * (-t * u * u / 2) + d * (-t * t * u / 2)
        return b * (1 + t * t * (1.5 * t - 2.5)) + c * (1 + u * u * (1.5 * u - 2.5)) + outer, b

    def _blanked(self, samples: Array, at: Array, ends: Array) -> Array:
        times = at[:, None] + self._montage.offsets
        latest = samples[np.maximum(np.searchsorted(samples, times + LEAD) - 1, 0)]
        return ((times - latest < self._blank - 1e-6) & (self._blank > 0)) | (times + LEAD > ends[:, None])


def _bridge(waves: Array, blanked: Array) -> None:
    """Draw a line across each blanked stretch; at either end, hold the nearest sample."""
    if not blanked.any():
        return
    rows = np.flatnonzero(blanked.any(axis=1) & ~blanked.all(axis=1))
    size, hidden = waves.shape[1], blanked[rows]
    index = np.arange(size)
    left = np.maximum.accumulate(np.where(hidden, -1, index), axis=1)[hidden]
    right = np.minimum.accumulate(np.where(hidden, size, index)[:, ::-1], axis=1)[:, ::-1][hidden]
    left, right = np.where(left < 0, right, left), np.where(right == size, left, right)
    row, column = np.nonzero(hidden)
    row, share = rows[row], (column - left) / np.maximum(right - left, 1)
    waves[row, column] = waves[row, left] + (waves[row, right] - waves[row, left]) * share
