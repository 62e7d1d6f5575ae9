"""Flags for stretches of EMG that show the amplifier or the mains and not the muscle.

No rule needs the signal's unit or the amplifier's range.
"""

import enum
import functools

import numpy as np
from numpy.typing import NDArray

from .windows import Array, Windows

WINDOW_S = 0.2048
STEP_S = 0.1
MAINS_HZ = (50.0, 60.0)
HUM_SPAN_S = 1.0
"""Hum is judged over this much of the past, since a window is too short to tell a line from EMG."""
HUM_SHARE = 0.1
"""The least part of the power from 10 to 250 Hz that counts as hum."""
RAIL_BAND = 0.015
"""Of the range: a saturated amplifier ripples by about 1 % behind its anti-alias filter."""

Flags = NDArray[np.uint8]


class Flag(enum.IntFlag):
    CLIPPED = 1
    FLAT = 2
    HUM = 4
    MISSING = 8
    STIMULATED = 16
    """Set by estimators of voluntary EMG, for which evoked activity is interference."""
    RESTING = 32
    """Set by the same, where there is too little activity to judge fatigue by."""


def flag_names(flags: int) -> list[str]:
    return [str(flag.name).lower() for flag in Flag if int(flags) & flag]


def window_flags(windows: Array, rate_hz: float) -> Flags:
    """CLIPPED, FLAT and MISSING for each window. Time runs along the last axis, which is dropped."""
    rows = windows.reshape(-1, windows.shape[-1])
    low, high = rows.min(axis=1), rows.max(axis=1)
    missing = ~(np.isfinite(low) & np.isfinite(high))
    flags = missing * np.uint8(Flag.MISSING)
    flags[_flat(rows, rate_hz) & ~missing] |= np.uint8(Flag.FLAT)
    low, high = np.where(missing, 0.0, low), np.where(missing, 0.0, high)
    band = (RAIL_BAND * (high - low))[:, None]
    for rail, near in ((high, rows >= high[:, None] - band), (low, rows <= low[:, None] + band)):
        for row in np.flatnonzero((np.count_nonzero(near, axis=1) >= 3) & (high > low)):
            if _piles_up(np.abs(rows[row] - rail[row]) / (high[row] - low[row]), rate_hz):
                flags[row] |= np.uint8(Flag.CLIPPED)
    return flags.reshape(windows.shape[:-1])


def _flat(rows: Array, rate_hz: float) -> NDArray[np.bool_]:
    """Half of the window or more stands still, in stretches of 20 ms."""
    size = min(max(round(0.02 * rate_hz), 8), rows.shape[1])
    pieces = rows[:, : rows.shape[1] // size * size].reshape(len(rows), rows.shape[1] // size, size)
    return (pieces == pieces[:, :, :1]).all(axis=2).mean(axis=1) >= 0.5


def _piles_up(depth: Array, rate_hz: float) -> bool:
    """`depth` is each sample's distance from the window's extreme, as a part of the range."""
    near, on_rail = depth <= RAIL_BAND, np.count_nonzero(depth == 0)
    count = np.count_nonzero(near)
    # A smooth peak spends as long between one and four bands from its top as within the first.
    # Noise can flatten one peak for a millisecond or two.
    shoulder = np.count_nonzero(depth <= 4 * RAIL_BAND) - count
    plateau = count > 2.5 * shoulder + max(3, 0.002 * rate_hz)
    if on_rail < 4 and not plateau:
        return False
    levels = len(np.unique(np.rint(depth * 1e5)))
    # A periodic or coarsely quantized signal repeats its extreme too, but no more than its other values.
    if on_rail >= 4 and on_rail * levels > 3 * len(depth):
        return True
    # Under one-sided spikes the extreme is the baseline; with few levels the band below it is empty.
    if not plateau or count > len(depth) / 2:
        return False
    run = max(3, round(0.001 * rate_hz))
    return levels >= 24 and bool((np.convolve(near, np.ones(run), "valid") == run).any())


def hum_hz(spans: Array, rate_hz: float) -> Array:
    """50 or 60 where a span of signal carries that mains line, else 0. Time runs along the last axis.

    The line must stand well above everything else from 20 to 125 Hz. That tells it from EMG, and from the
    comb of a pulse train, of which one tooth may well lie at 50 or 60 Hz.
    """
    found = np.zeros(spans.shape[:-1])
    if spans.shape[-1] < 0.15 * rate_hz or rate_hz < 140:
        return found
    factor = max(int(rate_hz // 500), 1)
    size = spans.shape[-1] // factor
    slow = spans[..., : size * factor].reshape(*spans.shape[:-1], size, factor) @ np.ones(factor)
    slow = np.where(np.isfinite(slow).all(axis=-1, keepdims=True), slow, 0.0)
    taper, total, lines = _hum_bins(size, rate_hz / factor)
    power = np.abs(np.fft.rfft((slow - slow.mean(axis=-1, keepdims=True)) * taper)) ** 2
    floor = HUM_SHARE * power[..., total].sum(axis=-1)
    # Among the few bins of a short span, one stands out by chance more often.
    margin = 3 if spans.shape[-1] > 0.9 * HUM_SPAN_S * rate_hz else 8
    for mains_hz, (peak, lobe, others) in zip(MAINS_HZ, lines, strict=True):
        stands_out = power[..., peak].max(axis=-1) > margin * power[..., others].max(axis=-1)
        found[stands_out & (power[..., lobe].sum(axis=-1) > floor)] = mains_hz
    return found


@functools.lru_cache(maxsize=32)
def _hum_bins(size: int, rate_hz: float) -> tuple[Array, NDArray[np.bool_], list[list[NDArray[np.intp]]]]:
    f_hz, bin_hz = np.fft.rfftfreq(size, 1 / rate_hz), rate_hz / size
    lines = []
    for mains_hz in MAINS_HZ:
        off_hz = np.abs(f_hz - mains_hz)
        lobe = off_hz <= 2 * bin_hz + 0.5
        masks = (off_hz <= bin_hz / 2 + 0.3, lobe, (f_hz >= 20) & (f_hz <= 125) & ~lobe)
        lines.append([np.flatnonzero(mask) for mask in masks])
    return np.hanning(size + 1)[:-1], (f_hz >= 10) & (f_hz <= 250), lines


class HumMeter:
    """Judges the `HUM_SPAN_S` up to the end of each window of `Windows(channels, size, step)`."""

    def __init__(self, channels: int, rate_hz: float, size: int, step: float) -> None:
        self._rate_hz = rate_hz
        self._lead = max(round(HUM_SPAN_S * rate_hz) - size, 0)
        self._spans = Windows(channels, size + self._lead, step)
        self._spans.feed(np.zeros((channels, self._lead)))

    def feed(self, block: Array) -> Array:
        """The mains frequency found, or 0, shaped (channels, windows)."""
        first = self._spans.count
        spans = self._spans.feed(block)
        if not spans.shape[1]:
            return np.zeros(spans.shape[:2])
        found = hum_hz(spans, self._rate_hz)
        for index, start in enumerate(self._spans.starts(first, self._spans.count)):
            if start >= self._lead:
                break
            found[:, index] = hum_hz(spans[:, index, self._lead - start :], self._rate_hz)
        return found


class QualityMeter:
    """Window k starts at k × `step_s` and lasts `window_s`."""

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        window_s: float = WINDOW_S,
        step_s: float = STEP_S,
        *,
        hum: bool = True,
    ) -> None:
        self._rate_hz = rate_hz
        self.windows = Windows(channels, max(round(window_s * rate_hz), 1), step_s * rate_hz)
        self._hum = HumMeter(channels, rate_hz, self.windows.size, self.windows.step) if hum else None

    def feed(self, block: Array) -> Flags:
        """The flags of the windows that `block` (channels, samples) completes: (channels, windows)."""
        return self.cut(block)[1]

    def cut(self, block: Array) -> tuple[Array, Flags]:
        """As `feed`, with the windows themselves: (channels, windows, size)."""
        windows = self.windows.feed(block)
        hum = self._hum.feed(block) if self._hum else np.zeros(windows.shape[:2])
        flags = (hum > 0) * np.uint8(Flag.HUM)
        return windows, flags | window_flags(windows, self._rate_hz) if flags.size else flags
