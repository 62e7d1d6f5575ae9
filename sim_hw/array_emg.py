"""EMG under an electrode grid, with known discharge times.

Each motor unit is a pair of current tripoles that leave its innervation zone in opposite directions and fade
at the tendons, in a uniform medium that conducts five times better along the fibres than across them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_SPACING_MM = 8.0
_HALF_LENGTH_MM = 55.0
_POLES = ((0.0, 1.0), (2.0, -1.4), (7.0, 0.4))
"""Distance behind the front in mm, and relative current."""
_ANISOTROPY = 5.0
_WAVEFORM_S = 0.025


@dataclass(frozen=True)
class ArrayRecording:
    emg: Array
    """A row per electrode, scaled to a standard deviation of 1 before the noise."""
    rate_hz: float
    discharges_s: tuple[Array, ...]


def record(
    grid: tuple[int, int],
    units: int,
    duration_s: float,
    snr_dB: float,
    rate_hz: float = 2048.0,
    seed: int = 0,
) -> ArrayRecording:
    """`grid` is the number of electrodes along and across the fibres. Units fire at 7 to 18 Hz."""
    rng = np.random.default_rng(seed)
    along_mm, across_mm = (_SPACING_MM * (axis - axis.mean()).ravel()[:, None] for axis in np.indices(grid))
    samples, length = round(duration_s * rate_hz), round(_WAVEFORM_S * rate_hz)
    emg = np.zeros((len(along_mm), samples))
    discharges_s = []
    for _ in range(units):
        side_mm, depth_mm = rng.uniform(-1, 1) * (across_mm.max() + 5), rng.uniform(3, 12)
        radial_mm2 = _ANISOTROPY * ((across_mm - side_mm) ** 2 + depth_mm**2)
        zone_mm, speed_mm_s, size = rng.normal(10, 5), rng.uniform(3000, 5000), rng.lognormal(0, 0.4)
        intervals_s = np.maximum(rng.normal(1, 0.15, round(30 * duration_s)), 0.5) / rng.uniform(7, 18)
        times_s = np.cumsum(intervals_s) - rng.uniform(0, intervals_s[0])
        times_s = times_s[times_s < duration_s - 2 * _WAVEFORM_S]
        starts = np.ceil(times_s * rate_hz).astype(int)
        front_mm = speed_mm_s * (
            (starts[:, None, None] + np.arange(length)) / rate_hz - times_s[:, None, None]
        )
        waveforms = np.zeros((len(starts), len(along_mm), length))
        for behind_mm, current in _POLES:
            travelled_mm = np.clip(front_mm - behind_mm, 0, _HALF_LENGTH_MM)
            for way in (-1, 1):
                waveforms += current / np.sqrt(radial_mm2 + (along_mm - zone_mm - way * travelled_mm) ** 2)
        for start, waveform in zip(starts, waveforms, strict=True):
            emg[:, start : start + length] += size * waveform
        discharges_s.append(times_s)
    noise = 10 ** (-snr_dB / 20) * rng.standard_normal(emg.shape)
    return ArrayRecording(emg / emg.std() + noise, rate_hz, tuple(discharges_s))
