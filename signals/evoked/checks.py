"""Flags for M-waves that show the amplifier or the mains and not the muscle."""

import numpy as np

from ..quality import MAINS_HZ, RAIL_BAND, Flag, hum_hz, window_flags
from .tape import Array, Span

HUM_SHARE = 0.1
"""Hum counts once it could move an M-wave's amplitude by this share."""
RAIL_SPANS = 20
"""How long a rail is remembered."""


def wave_flags(waves: Array, rate_hz: float) -> Array:
    """CLIPPED, FLAT and MISSING for windows that hold one response each."""
    flags = window_flags(waves, rate_hz) & np.uint8(Flag.CLIPPED | Flag.MISSING)
    return flags | (np.ptp(waves, axis=1) == 0) * np.uint8(Flag.FLAT)


class Checks:
    def __init__(self, rate_hz: float, response_s: float, channels: int) -> None:
        self._rate_hz, self._response = rate_hz, response_s * rate_hz
        self._stride = max(int(rate_hz // 500), 1)
        self._bases = np.zeros((len(MAINS_HZ), 3, 0))
        # Per channel: the upper and the negated lower rail where one was seen, the band, and the spans since.
        self._rails, self._bands = np.full((2, channels), np.nan), np.zeros(channels)
        self._ages = np.full(channels, RAIL_SPANS)
        self._limits = np.full((2, channels), np.inf)

    def flags(self, span: Span, pulses: Array, rows: Array, waves: Array, blanked: Array) -> Array:
        """`waves` are the responses as recorded, and `pulses` the positions of all pulses in the span.

        An artefact that reaches the rail does not spoil the M-wave after it.
        """
        if not len(rows):
            return np.zeros(0, np.uint8)
        data = _filled(span.data)
        piled = self._find_rails(data)
        high, low = _extremes(waves, blanked)
        flags = self._spoilt(rows, high, low)
        if (suspects := piled[rows] & (flags == 0)).any():
            middles = np.median(data, axis=1)[rows[suspects], None]
            tops = window_flags(np.where(blanked[suspects], middles, waves[suspects]), self._rate_hz)
            flags[suspects] = tops & np.uint8(Flag.CLIPPED)
        return flags | (self._hum(span, data, pulses)[rows] > HUM_SHARE * (high - low)) * np.uint8(Flag.HUM)

    def spoilt(self, rows: Array, waves: Array, blanked: Array) -> Array:
        """CLIPPED and FLAT, by the rails that `flags` last knew of."""
        return self._spoilt(rows, *_extremes(waves, blanked))

    def _spoilt(self, rows: Array, high: Array, low: Array) -> Array:
        clipped = (high > self._limits[0, rows]) | (-low > self._limits[1, rows])
        return (high == low) * np.uint8(Flag.FLAT) | clipped * np.uint8(Flag.CLIPPED)

    def _find_rails(self, data: Array) -> Array:
        """A peak that touches the rail for a sample or two does not pile up there. So a rail is remembered,
        and also holds for the other channels whose extremes lie on it."""
        piled = window_flags(data, self._rate_hz) & np.uint8(Flag.CLIPPED) > 0
        self._ages = np.where(piled, 0, self._ages + 1)
        known = self._ages < RAIL_SPANS
        self._limits[:] = np.inf
        if not known.any():
            return piled
        ends = np.array((data.max(axis=1), -data.min(axis=1)))
        swings = ends[:, piled] - np.median(data[piled], axis=1) * np.array([[1], [-1]])
        # Rails lie about evenly around the baseline, so only the further extreme is known to be one.
        self._rails[:, piled] = np.where(swings > 0.9 * swings.max(axis=0), ends[:, piled], np.nan)
        self._bands[piled] = RAIL_BAND * swings.sum(axis=0)
        rails, bands = self._rails[:, None, known], self._bands[known]
        self._limits = np.where(np.abs(ends[:, :, None] - rails) < bands, rails - bands, np.inf).min(axis=2)
        return piled

    def _hum(self, span: Span, filled: Array, pulses: Array) -> Array:
        """Per channel, the mains' peak-to-peak. A 20 Hz train has a line at 60 Hz of its own, so the fit
        uses only the quiet between responses."""
        # In the margins, not every pulse is known.
        core = slice(span.start - span.origin, span.stop - span.origin, self._stride)
        data = filled[:, core]
        index = np.arange(data.shape[1]) * self._stride
        if self._bases.shape[2] != len(index):
            phase = 2 * np.pi * np.array(MAINS_HZ)[:, None] * index / self._rate_hz
            self._bases = np.stack((np.cos(phase), np.sin(phase), np.ones_like(phase)), axis=1)
        at = span.start + index
        since = at - np.append(pulses, -np.inf)[np.searchsorted(pulses, at + 2) - 1]
        quiet = (since > self._response) & ~np.isnan(span.data[:, core]).all(axis=0)
        if quiet.sum() < max(len(quiet) / 4, 25):
            return np.where(hum_hz(filled, self._rate_hz) > 0, np.inf, 0.0)
        x, bases = data[:, quiet], self._bases[:, :, quiet]
        x = x - x.mean(axis=1, keepdims=True)
        moments = bases @ x.T
        fit = np.linalg.solve(bases @ bases.transpose(0, 2, 1) + 1e-9 * np.eye(3), moments)
        # One cycle of a sine also explains up to 61 % of a response's slow tail.
        pure = (fit * moments).sum(axis=1) > 0.75 * (x * x).sum(axis=1)
        return (2 * np.hypot(fit[:, 0], fit[:, 1]) * pure).max(axis=0)


def _extremes(waves: Array, blanked: Array) -> tuple[Array, Array]:
    if not blanked.any():
        return waves.max(axis=1), waves.min(axis=1)
    return np.where(blanked, -np.inf, waves).max(axis=1), np.where(blanked, np.inf, waves).min(axis=1)


def _filled(data: Array) -> Array:
    """With the mean in place of missing samples."""
    missing = np.isnan(data)
    if not missing.any():
        return data
    counts = np.maximum((~missing).sum(axis=1, keepdims=True), 1)
    return np.where(missing, np.nansum(data, axis=1, keepdims=True) / counts, data)
