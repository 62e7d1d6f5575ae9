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
THINNED_HZ = 500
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
        suspects = np.flatnonzero((near.sum(axis=1, dtype=np.int32) >= 4) & (high > low))
        if len(suspects):
            depths = np.abs(rows[suspects] - rail[suspects, None]) / (high - low)[suspects, None]
            flags[suspects[_piled_up(depths, rate_hz)]] |= np.uint8(Flag.CLIPPED)
    return flags.reshape(windows.shape[:-1])


def _flat(rows: Array, rate_hz: float) -> NDArray[np.bool_]:
    """Half of the window or more stands still, in stretches of 20 ms."""
    size = min(max(round(0.02 * rate_hz), 8), rows.shape[1])
    pieces = rows[:, : rows.shape[1] // size * size].reshape(len(rows), rows.shape[1] // size, size)
    return (pieces == pieces[:, :, :1]).all(axis=2).mean(axis=1) >= 0.5


def _piled_up(depths: Array, rate_hz: float) -> list[int]:
    """The clipped rows. `depths` are the samples' distances from their row's extreme, as parts of its range."""
    on_rail, near, within = ((depths <= bands * RAIL_BAND).sum(axis=1, dtype=np.int32) for bands in (0, 1, 4))
    size, run = depths.shape[1], max(3, round(0.001 * rate_hz))
    # A smooth peak spends as long between one and four bands from its top as within the first, but noise
    # can flatten one for a millisecond or two. Under one-sided spikes the extreme is the baseline.
    plateau = (near > 2.5 * (within - near) + max(3, 0.002 * rate_hz)) & (near <= size / 2)
    clipped = []
    for row in np.flatnonzero(plateau | (on_rail >= 4)).tolist():
        levels = len(np.unique(np.rint(depths[row] * 1e5)))
        # A periodic or coarsely quantized signal repeats its extreme too, but no more than its other values.
        repeated = on_rail[row] >= 4 and int(on_rail[row]) * levels > 3 * size
        dwells = np.convolve(depths[row] <= RAIL_BAND, np.ones(run), "valid").max() == run
        if repeated or (plateau[row] and dwells and levels >= 24):
            clipped.append(row)
    return clipped


def hum_hz(spans: Array, rate_hz: float) -> Array:
    """50 or 60 where a span of signal carries that mains line, else 0. Time runs along the last axis.

    The line must stand well above everything else from 20 to 125 Hz. That tells it from EMG, and from the
    comb of a pulse train, of which one tooth may well lie at 50 or 60 Hz.
    """
    found = np.zeros(spans.shape[:-1])
    if spans.shape[-1] < 0.15 * rate_hz or rate_hz < 140:
        return found
    factor = max(int(rate_hz // THINNED_HZ), 1)
    slow = _thinned(spans, factor)
    slow = np.where(np.isfinite(slow).all(axis=-1, keepdims=True), slow, 0.0)
    taper, total, lines = _hum_bins(slow.shape[-1], rate_hz / factor)
    power = np.abs(np.fft.rfft((slow - slow.mean(axis=-1, keepdims=True)) * taper)) ** 2
    floor = HUM_SHARE * power[..., total].sum(axis=-1)
    # Among the few bins of a short span, one stands out by chance more often.
    margin = 3 if spans.shape[-1] > 0.9 * HUM_SPAN_S * rate_hz else 8
    for mains_hz, (peak, lobe, others) in zip(MAINS_HZ, lines, strict=True):
        stands_out = power[..., peak].max(axis=-1) > margin * power[..., others].max(axis=-1)
        found[stands_out & (power[..., lobe].sum(axis=-1) > floor)] = mains_hz
    return found


def _thinned(x: Array, factor: int) -> Array:
    size = x.shape[-1] // factor
    return (
        x if factor == 1 else x[..., : size * factor].reshape(*x.shape[:-1], size, factor) @ np.ones(factor)
    )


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


class _HumMeter:
    """Thins the stream once, and not each of its overlapping spans."""

    def __init__(self, channels: int, rate_hz: float, span_s: float) -> None:
        self._factor = max(int(rate_hz // THINNED_HZ), 1)
        self._rate_hz = rate_hz / self._factor
        self._span = round(span_s * self._rate_hz)
        self._rest = self._slow = np.empty((channels, 0))
        self._dropped = 0

    def feed(self, block: Array, ends: NDArray[np.int64]) -> Array:
        """`hum_hz` of the spans that end at the given samples, which lie in `block`: (channels, ends)."""
        block = np.concatenate([self._rest, block], axis=1)
        self._rest = block[:, block.shape[1] - block.shape[1] % self._factor :]
        slow = np.concatenate([self._slow, _thinned(block, self._factor)], axis=1)
        ends = ends // self._factor - self._dropped
        self._slow = slow[:, -self._span :]
        self._dropped += slow.shape[1] - self._slow.shape[1]
        found, whole = np.zeros((len(slow), len(ends))), ends >= self._span
        if whole.any():
            found[:, whole] = hum_hz(slow[:, ends[whole, None] + np.arange(-self._span, 0)], self._rate_hz)
        for index in np.flatnonzero(~whole):
            found[:, index] = hum_hz(slow[:, : ends[index]], self._rate_hz)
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
        self._hum = _HumMeter(channels, rate_hz, max(HUM_SPAN_S, window_s)) if hum else None

    def feed(self, block: Array) -> Flags:
        """The flags of the windows that `block` (channels, samples) completes: (channels, windows)."""
        return self.cut(block)[1]

    def cut(self, block: Array) -> tuple[Array, Flags]:
        """As `feed`, with the windows themselves: (channels, windows, size)."""
        first, windows = self.windows.count, self.windows.feed(block)
        ends = self.windows.starts(first, self.windows.count) + self.windows.size
        hum = self._hum.feed(block, ends) if self._hum else np.zeros(windows.shape[:2])
        flags = (hum > 0) * np.uint8(Flag.HUM)
        return windows, flags | window_flags(windows, self._rate_hz) if flags.size else flags
