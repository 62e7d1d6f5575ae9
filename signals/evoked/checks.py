"""Flags for M-waves that show the amplifier or the mains and not the muscle."""

import numpy as np

from ..quality import MAINS_HZ, RAIL_BAND, Flag, hum_hz, window_flags
from .tape import Array, Span

HUM_SHARE = 0.1
"""Hum counts once it could move an M-wave's amplitude by this share."""


def wave_flags(waves: Array, rate_hz: float) -> Array:
    """CLIPPED, FLAT and MISSING for windows that hold one response each."""
    flags = window_flags(waves, rate_hz) & np.uint8(Flag.CLIPPED | Flag.MISSING)
    return flags | (np.ptp(waves, axis=1) == 0) * np.uint8(Flag.FLAT)


class Checks:
    def __init__(self, rate_hz: float, response_s: float) -> None:
        self._rate_hz, self._response = rate_hz, response_s * rate_hz
        self._stride = max(int(rate_hz // 500), 1)
        self._bases = np.zeros((len(MAINS_HZ), 3, 0))

    def flags(self, span: Span, pulses: Array, rows: Array, waves: Array, blanked: Array) -> Array:
        """`waves` are the responses as recorded, and `pulses` the positions of all pulses in the span."""
        flags = self.spoilt(span, rows, waves, blanked)
        if len(rows):
            sizes = np.where(blanked, -np.inf, waves).max(axis=1) - np.where(blanked, np.inf, waves).min(
                axis=1
            )
            flags |= (self._hum(span, pulses)[rows] > HUM_SHARE * sizes) * np.uint8(Flag.HUM)
        return flags

    def spoilt(self, span: Span, rows: Array, waves: Array, blanked: Array) -> Array:
        """CLIPPED and FLAT. An artefact that reaches the rail does not spoil the M-wave after it."""
        high, low = (
            np.where(blanked, -np.inf, waves).max(axis=1),
            np.where(blanked, np.inf, waves).min(axis=1),
        )
        flags = (high == low) * np.uint8(Flag.FLAT)
        used = np.unique(rows)
        data = _filled(span.data[used])
        for index in np.flatnonzero(window_flags(data, self._rate_hz) & Flag.CLIPPED):
            own = np.flatnonzero(rows == used[index])
            bottom, middle, top = np.quantile(data[index], (0, 0.5, 1))
            band, furthest = RAIL_BAND * (top - bottom), 0.9 * max(top - middle, middle - bottom)
            # Rails lie about evenly around the baseline, so only the further extreme is known to be one.
            touches = (high[own] > top - band) & (top - middle > furthest)
            touches |= (low[own] < bottom + band) & (middle - bottom > furthest)
            flat_topped = (
                window_flags(np.where(blanked[own], middle, waves[own]), self._rate_hz) & Flag.CLIPPED
            )
            flags[own[touches | (flat_topped > 0)]] |= np.uint8(Flag.CLIPPED)
        return flags

    def _hum(self, span: Span, pulses: Array) -> Array:
        """Per channel, the mains' peak-to-peak. A 20 Hz train has a line at 60 Hz of its own, so the fit
        uses only the quiet between responses."""
        data = span.data[:, :: self._stride]
        index = np.arange(data.shape[1]) * self._stride
        if self._bases.shape[2] != len(index):
            phase = 2 * np.pi * np.array(MAINS_HZ)[:, None] * index / self._rate_hz
            self._bases = np.stack((np.cos(phase), np.sin(phase), np.ones_like(phase)), axis=1)
        since = (
            index
            + span.origin
            - np.append(pulses, -np.inf)[np.searchsorted(pulses, index + span.origin + 2) - 1]
        )
        quiet = (since > self._response) & ~np.isnan(data).all(axis=0)
        if quiet.mean() < 0.25:
            return np.where(hum_hz(_filled(span.data), self._rate_hz) > 0, np.inf, 0.0)
        x, bases = _filled(data[:, quiet]), self._bases[:, :, quiet]
        x = x - x.mean(axis=1, keepdims=True)
        moments = bases @ x.T
        fit = np.linalg.solve(bases @ bases.transpose(0, 2, 1) + 1e-9 * np.eye(3), moments)
        # One cycle of a sine also explains up to 61 % of a response's slow tail.
        pure = (fit * moments).sum(axis=1) > 0.75 * (x * x).sum(axis=1)
        return (2 * np.hypot(fit[:, 0], fit[:, 1]) * pure).max(axis=0)


def _filled(data: Array) -> Array:
    """With the mean in place of missing samples."""
    missing = np.isnan(data)
    if not missing.any():
        return data
    counts = np.maximum((~missing).sum(axis=1, keepdims=True), 1)
    return np.where(missing, np.nansum(data, axis=1, keepdims=True) / counts, data)
