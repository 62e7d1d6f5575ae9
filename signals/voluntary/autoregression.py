"""The autoregressive model y[n] = Σ a[i] y[n − i] + noise, in the signs of Kiryu's equations 6 and 7."""

import numpy as np

from ..windows import Array

CACHED_VALUES = 24_000
"""The lattice passes over its data many times, so it takes only as much as stays in the processor's cache."""


def reflection_coefficients(centred: Array, order: int) -> Array:
    """Burg's estimate, shaped (order, ...) for windows (..., samples). k1 is near +1 for a slow signal."""
    rows = centred.reshape(-1, centred.shape[-1])
    count = max(CACHED_VALUES // rows.shape[1], 1)
    pieces = [_burg(rows[start : start + count], order) for start in range(0, len(rows), count)]
    return np.concatenate(pieces, axis=1).reshape(order, *centred.shape[:-1])


def _burg(rows: Array, order: int) -> Array:
    forward = backward = rows
    coefficients = np.zeros((order, len(rows)))
    for stage in range(order):
        forward, backward = forward[..., 1:], backward[..., :-1]
        energy = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        coefficients[stage] = 2 * np.vecdot(forward, backward) / np.where(energy > 0, energy, np.nan)
        if stage + 1 < order:
            k = coefficients[stage, ..., None]
            forward, backward = forward - k * backward, backward - k * forward
    return coefficients


def ar_spectrum(reflection: Array, rms: Array, f_hz: Array, rate_hz: float) -> Array:
    """The model's one-sided power density in unit² / Hz, shaped (..., frequencies)."""
    delay = np.exp(-2j * np.pi * f_hz / rate_hz)
    forward = backward = np.ones((*rms.shape, len(f_hz)), complex)
    for k in reflection[..., None]:
        forward, backward = forward - k * delay * backward, delay * backward - k * forward
    noise = rms**2 * np.prod(1 - reflection**2, axis=0)
    return 2 * noise[..., None] / rate_hz / np.maximum(np.abs(forward) ** 2, 1e-300)
