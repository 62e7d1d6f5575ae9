"""Conduction velocity and crosstalk from a line of electrodes along the fibres."""

import numpy as np
from numpy.typing import NDArray

from ..windows import Array
from .spectrum import Band

BAND_HZ = (20.0, 500.0)
VELOCITIES_M_S = (1.5, 10.0)
"""A delay outside this range comes from an innervation zone, a tendon or crosstalk."""
MIN_CORRELATION = 0.7


class Conduction:
    """Takes windows of single differentials. Two are compared as they are, more as double differentials."""

    def __init__(self, singles: int, size: int, rate_hz: float, spacing_mm: float) -> None:
        self.pairs = max(singles - 2, 1)
        self._spacing_m = spacing_mm / 1000
        self._band = Band(size, rate_hz, *BAND_HZ)
        # The correlation is summed from the cross spectrum, so its lags need not be whole samples.
        self._lags_s = np.linspace(-1.1, 1.1, 89) * self._spacing_m / VELOCITIES_M_S[0]
        self._turns = np.exp(2j * np.pi * np.outer(self._band.f_hz, self._lags_s))

    def velocities(self, centred: Array, usable: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Velocity in m/s, positive towards later channels, and correlation: each (pairs, windows)."""
        spectra = self._band.transform(centred)
        if len(spectra) > 2:
            spectra, usable = np.diff(spectra, axis=0), usable[1:] & usable[:-1]
        energy = np.vecdot(spectra, spectra).real
        scale = np.sqrt(energy[1:] * energy[:-1])
        curve = ((spectra[1:] * spectra[:-1].conj()) @ self._turns).real
        top = np.argmax(curve, axis=-1)
        inner = np.clip(top, 1, len(self._lags_s) - 2)
        before, peak, after = (
            np.take_along_axis(curve, inner[..., None] + i, -1)[..., 0] for i in (-1, 0, 1)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = (before - after) / (2 * (before - 2 * peak + after))
            velocity = self._spacing_m / (self._lags_s[inner] + shift * (self._lags_s[1] - self._lags_s[0]))
            correlation = np.minimum((peak - (before - after) * shift / 4) / scale, 1.0)
        usable = usable[1:] & usable[:-1] & (top == inner)
        travels = (np.abs(velocity) >= VELOCITIES_M_S[0]) & (np.abs(velocity) <= VELOCITIES_M_S[1])
        travels &= usable & (correlation >= MIN_CORRELATION)
        return np.where(travels, velocity, np.nan), np.where(usable, correlation, np.nan)


def typical_speed(velocities: Array) -> Array:
    """The median over the pairs that gave a velocity, whatever their direction."""
    ordered = np.sort(np.abs(velocities), axis=0)
    count = np.count_nonzero(np.isfinite(ordered), axis=0)
    return np.take_along_axis(ordered, np.stack([(count - 1) // 2, count // 2]), 0).mean(axis=0)


def double_differential_ratios(centred: Array, arv: Array) -> Array:
    """ARV of each double differential over that of its two single ones. Crosstalk alone gives 0."""
    single = (arv[1:] + arv[:-1]) / 2
    return np.abs(np.diff(centred, axis=0)).mean(axis=-1) / np.where(single > 0, single, np.nan)
