"""Mean and median frequency, and the test for a pulse train. Time runs along the last axis."""

import numpy as np
from numpy.typing import NDArray

from ..windows import Array

TRAIN_PERIODS_S = (0.008, 0.07)
"""14 to 125 Hz: a slower train repeats too seldom within a window."""


class Band:
    """The bins of a window's Hann periodogram that lie from `low_hz` to `high_hz`, both included."""

    def __init__(self, size: int, rate_hz: float, low_hz: float, high_hz: float) -> None:
        self.bin_hz = rate_hz / size
        f_hz = np.arange(size // 2 + 1) * self.bin_hz
        self._bins = slice(np.searchsorted(f_hz, low_hz - 1e-9), np.searchsorted(f_hz, high_hz + 1e-9))
        self.f_hz = f_hz[self._bins]
        self._taper = np.hanning(size + 1)[:-1]

    def transform(self, centred: Array) -> NDArray[np.complex128]:
        return np.fft.rfft(centred * self._taper)[..., self._bins]

    def frequencies(self, centred: Array) -> tuple[Array, Array, Array]:
        """The mean and the median frequency, and the band's part of all the power; NaN without power."""
        spectrum = np.fft.rfft(centred * self._taper)
        everything = spectrum.real**2 + spectrum.imag**2
        power = everything[..., self._bins]
        below = np.cumsum(power, axis=-1)
        total = np.where(below[..., -1] > 0, below[..., -1], np.nan)
        # Each bin's power is spread evenly over its width, or the median would move in steps of a bin.
        middle = np.argmax(below >= total[..., None] / 2, axis=-1)[..., None]
        excess = np.take_along_axis(below, middle, -1)[..., 0] - total / 2
        part = excess / np.take_along_axis(power, middle, -1)[..., 0]
        median_hz = self.f_hz[middle[..., 0]] + (0.5 - part) * self.bin_hz
        return power @ self.f_hz / total, median_hz, total / everything.sum(axis=-1)


def pulse_trains(centred: Array, arv: Array, rms: Array, rate_hz: float) -> NDArray[np.bool_]:
    """Windows that are both spiky and periodic, as evoked EMG is. Hum is not spiky, nor is EMG periodic."""
    size = centred.shape[-1]
    lags = np.arange(
        max(round(TRAIN_PERIODS_S[0] * rate_hz), 1), min(round(TRAIN_PERIODS_S[1] * rate_hz), size * 2 // 5)
    )
    # RMS / ARV is 1.11 for a sine and 1.25 for Gaussian noise.
    found = (rms > 1.4 * arv) & (len(lags) > 0)
    if found.any():
        rows = centred[found]
        products = np.fft.irfft(np.abs(np.fft.rfft(rows, 2 * size)) ** 2)[:, lags]
        energy = np.cumsum(rows**2, axis=1)
        early, late = energy[:, size - 1 - lags], energy[:, -1:] - energy[:, lags - 1]
        # The products must also be most of the energy, which one lone burst cannot give.
        repeats = (products > 0.85 * np.sqrt(early * late)) & (products > 0.55 * energy[:, -1:])
        # A ringing or drifting signal resembles itself at a short lag without ever having ceased to.
        repeats &= np.minimum.accumulate(products, axis=1) < 0.3 * energy[:, -1:]
        found[found.copy()] = repeats.any(axis=1)
    return found
