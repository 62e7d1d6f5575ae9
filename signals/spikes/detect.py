"""Action potentials in noise, from the wavelet coefficients that carry them (after Watanabe et al.).

The wavelet is a short complex Morlet, so one peak of its envelope marks a spike of either sign and any phase.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks, oaconvolve

from ..windows import Array

Floats = NDArray[np.float32]

THRESHOLD = 4.8
"""Of the envelope, in standard deviations of the noise. Gaussian noise passes it about once in 100,000 tries."""

_WIDTH_PERIODS = 0.4
_HIGHEST_HZ = 8000.0
_SCALES_KEPT = 3
_STRETCH_S = 0.1


@dataclass(frozen=True)
class Envelope:
    strength: Floats
    """Per sample, the largest coefficient over the channels and the chosen scales, over the noise's."""
    period: float
    """In samples: that of the scale which the spikes resemble most."""

    def peaks(self, threshold: float = THRESHOLD) -> NDArray[np.intp]:
        return _peaks(self.strength, self.period, threshold)


def noise_level(values: Array) -> float:
    """The standard deviation of the background, which sparse spikes hardly change. Silent gaps do not count."""
    sizes = np.abs(values[:: len(values) // 200_000 + 1])
    sizes = sizes[sizes > 1e-9 * sizes.max()]
    if not len(sizes):
        return np.inf
    median, top = np.quantile(sizes, (0.5, 0.999))
    # The floor serves signals without noise.
    return float(max(median / 0.6745, 0.01 * top))


def _background(values: Array, stretch: int) -> Array:
    """The noise level at each sample. It rises in a burst, where countless small units blur into noise."""
    overall = noise_level(values)
    stretch = min(stretch, len(values))
    stretches = np.abs(values[: len(values) // stretch * stretch]).reshape(-1, stretch)
    # A stretch's own estimate scatters, so it counts only where it is clearly higher.
    levels = np.maximum(0.8 * np.median(stretches[:, ::2], axis=1) / 0.6745, overall)
    return np.interp(
        np.arange(len(values)), (np.arange(len(levels)) + 0.5) * stretch, np.minimum(levels, 1e300)
    )


def _transform(signal: Array, period: float, stretch: int) -> tuple[Floats, Floats]:
    """The envelope over that of the noise, and as an amplitude."""
    reach = int(np.ceil(4 * _WIDTH_PERIODS * period))
    cycles = np.arange(-reach, reach + 1) / period
    bell = np.exp(-0.5 * (cycles / _WIDTH_PERIODS) ** 2)
    bell /= bell.sum()
    even, odd = bell * np.cos(2 * np.pi * cycles), bell * np.sin(2 * np.pi * cycles)
    even -= bell * even.sum()
    strength, amplitude = np.zeros((2, signal.shape[1]), np.float32)
    for row in signal:
        parts = [oaconvolve(row, part, mode="same") for part in (even, odd)]
        np.maximum(strength, np.hypot(*(part / _background(part, stretch) for part in parts)), out=strength)
        np.maximum(amplitude, np.hypot(*parts), out=amplitude)
    return strength, amplitude


def envelope(signal: Array, rate_hz: float, lowest_hz: float) -> Envelope:
    """`signal` has a row per channel, high-passed at `lowest_hz`. Scales lie half an octave apart."""
    shortest = max(rate_hz / _HIGHEST_HZ, 4.0)
    periods = shortest * 2 ** np.arange(0, max(np.log2(rate_hz / lowest_hz / shortest), 0) + 0.01, 0.5)
    strengths, amplitudes = zip(
        *(_transform(signal, p, round(max(_STRETCH_S * rate_hz, 60 * p))) for p in periods), strict=True
    )
    # The logarithm lets many small spikes outvote a few large ones, or an artefact.
    votes = np.array(
        [np.log(s[_peaks(s, p, 4.0)] / 4.0).sum() for s, p in zip(strengths, periods, strict=True)]
    )
    best = np.argsort(-votes, kind="stable")[:_SCALES_KEPT]
    strength = np.maximum.reduce([strengths[scale] for scale in best if votes[scale] >= 0.6 * votes.max()])
    # Spikes may stand out most by a sharp edge where the noise is low, so their length is judged apart.
    spikes = _peaks(strength, float(periods[best[0]]), THRESHOLD)
    above_noise = (
        [
            np.mean(a[spikes] * (1 - 2 / np.maximum(s[spikes], 2)))
            for a, s in zip(amplitudes, strengths, strict=True)
        ]
        if len(spikes)
        else votes
    )
    return Envelope(strength, float(periods[np.argmax(np.array(above_noise) / periods**0.5)]))


def _peaks(strength: Floats, period: float, threshold: float) -> NDArray[np.intp]:
    return find_peaks(strength, height=threshold, distance=1.5 * period)[0]
