"""What a tripolar cuff records from a few fibres: point currents at the nodes, in a uniform medium."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, sosfreqz

from .fibre import INTERNODE_PER_DIAMETER, action_potential

MEDIUM_OHM_M = 3.0
CONTACT_SPACING_MM = 2.5
BAND_HZ = (500.0, 5000.0)
REFRACTORY_S = 0.004
_OVERSAMPLING = 16
"""Spikes fall between samples, as real ones do."""


@dataclass(frozen=True)
class Fibre:
    diameter_um: float
    distance_mm: float
    """From the contacts."""
    node_offset: float = 0.0
    """How far the nearest node lies along the nerve from the middle contact, in internodes."""
    rate_hz: float = 20.0


THREE_FIBRES = (Fibre(16, 0.30, 0.0), Fibre(12, 0.28, 0.3), Fibre(8, 0.20, 0.5))


@dataclass(frozen=True)
class CuffRecording:
    eng_uV: NDArray[np.float64]
    clean_uV: NDArray[np.float64]
    rate_hz: float
    spikes_s: tuple[NDArray[np.float64], ...]
    """Per fibre, when its waveform peaks."""


def potential_uV(fibre: Fibre, t_s: NDArray[np.float64], along_mm: float = 0.0) -> NDArray[np.float64]:
    """At one contact, against a distant reference. The action potential passes the middle contact at 0 s."""
    wave = action_potential()
    nodes = np.arange(-60, 61) + fibre.node_offset
    node_mm = nodes * INTERNODE_PER_DIAMETER * fibre.diameter_um / 1000
    range_mm = np.hypot(node_mm - along_mm, fibre.distance_mm)
    since_s = t_s - nodes[:, None] * wave.node_delay_s
    current_nA = fibre.diameter_um * np.interp(since_s, wave.t_s, wave.outward_nA_per_um, left=0, right=0)
    return MEDIUM_OHM_M / (4 * np.pi * range_mm) @ current_nA


def _amplifier(rate_hz: float) -> NDArray[np.float64]:
    return np.asarray(butter(2, BAND_HZ, "bandpass", fs=rate_hz, output="sos"))


def waveform_uV(fibre: Fibre, rate_hz: float) -> NDArray[np.float64]:
    """The middle contact less the mean of the outer two, through the amplifier's band."""
    t_s = np.arange(-0.001, 0.004, 1 / rate_hz)
    outer = sum(potential_uV(fibre, t_s, side * CONTACT_SPACING_MM) for side in (-1, 1)) / 2
    return np.asarray(sosfilt(_amplifier(rate_hz), potential_uV(fibre, t_s) - outer))


def record(
    fibres: Sequence[Fibre], duration_s: float, snr: float, rate_hz: float = 25000.0, seed: int = 0
) -> CuffRecording:
    """`snr` is the smallest fibre's peak over the standard deviation of the noise, which is Gaussian and
    has passed the same amplifier as the spikes. Intervals are exponential after a refractory period."""
    rng = np.random.default_rng(seed)
    samples, fine_hz = round(duration_s * rate_hz), rate_hz * _OVERSAMPLING
    clean_uV = np.zeros(samples)
    shapes = [waveform_uV(fibre, fine_hz) for fibre in fibres]
    spikes_s = []
    for fibre, shape in zip(fibres, shapes, strict=True):
        count = round(2 * duration_s * fibre.rate_hz) + 20
        onsets_s = np.cumsum(REFRACTORY_S + rng.exponential(1 / fibre.rate_hz - REFRACTORY_S, count))
        onsets = np.round(onsets_s[onsets_s < duration_s - 0.006] * fine_hz).astype(int)
        for onset in onsets:
            start = -(-onset // _OVERSAMPLING)
            seen = shape[start * _OVERSAMPLING - onset :: _OVERSAMPLING]
            clean_uV[start : start + len(seen)] += seen
        spikes_s.append((onsets + np.abs(shape).argmax()) / fine_hz)
    _, gain = sosfreqz(_amplifier(fine_hz), np.fft.rfftfreq(samples, 1 / rate_hz), fs=fine_hz)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * gain, samples)
    noise_uV = noise / noise.std() * min(np.abs(shape).max() for shape in shapes) / snr
    return CuffRecording(clean_uV + noise_uV, clean_uV, rate_hz, tuple(spikes_s))
