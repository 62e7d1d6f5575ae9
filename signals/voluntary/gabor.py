"""The Gabor wavelet map of force, in which the tremor of fatigue shows near 2 Hz."""

import numpy as np

from ...protocol.errors import InputError
from ..windows import Array, Windows

F_HZ = 2 ** (np.arange(18) / 4)
"""1 to 19 Hz, four to the octave."""
RADIANS = 6.0
"""A wavelet's Gaussian has a standard deviation of this much of its phase."""
REACH_S = 4.0
STEP_S = 0.1
MIN_RATE_HZ = 5.0
ROWS = ("force", *(f"gabor_{f_hz:.3g}hz" for f_hz in F_HZ))


class GaborMap:
    """Column k is centred on k × `STEP_S` and comes `REACH_S` later. Its rows are `ROWS`.

    A sine reads as its amplitude. Frequencies that the rate cannot carry are NaN.
    """

    def __init__(self, rate_hz: float) -> None:
        if rate_hz < MIN_RATE_HZ:
            raise InputError(f"A map of force needs {MIN_RATE_HZ:g} samples a second, not {rate_hz:g}.")
        self._factor = max(int(rate_hz // 200), 1)
        slow_hz = rate_hz / self._factor
        self._reach = round(REACH_S * slow_hz)
        self._means = Windows(1, self._factor, self._factor)
        self._windows = Windows(1, 2 * self._reach + 1, STEP_S * slow_hz)
        self._last: Array | None = None
        phase = 2 * np.pi * np.outer(np.arange(-self._reach, self._reach + 1) / slow_hz, F_HZ)
        envelope = np.exp(-((phase / RADIANS) ** 2) / 2)
        envelope /= envelope.sum(axis=0)
        wavelets = envelope * np.exp(1j * phase)
        droop = np.sinc(F_HZ / slow_hz) / np.sinc(F_HZ / rate_hz) if self._factor > 1 else 1.0
        # Cutting the Gaussian off would otherwise let a steady force through.
        wavelets = 2 * (wavelets - envelope * wavelets.sum(axis=0)) / droop
        wavelets[:, 0.4 * rate_hz < F_HZ] = np.nan
        self._wavelets = np.hstack([wavelets.real, wavelets.imag])

    def feed(self, force: Array) -> Array:
        """`force` is shaped (1, samples). Before its start, the first value is taken to have held."""
        slow = self._means.feed(force).mean(axis=-1)
        if slow.size:
            if self._last is None:
                self._windows.feed(np.repeat(slow[:, :1], self._reach, axis=1))
            self._last = slow[:, -1:]
        return self._map(slow)

    def finish(self) -> Array:
        """The columns up to the last sample, which is taken to hold."""
        return self._map(np.empty((1, 0)) if self._last is None else np.repeat(self._last, self._reach, 1))

    def _map(self, slow: Array) -> Array:
        columns = [np.empty((len(ROWS), 0))]
        for start in range(0, slow.shape[1], 4 * self._reach):
            windows = self._windows.feed(slow[:, start : start + 4 * self._reach])[0]
            real, imaginary = np.split(windows @ self._wavelets, 2, axis=1)
            columns.append(np.vstack([windows[:, self._reach], np.hypot(real, imaginary).T]))
        return np.hstack(columns)
