"""Voluntary EMG and force of the tibialis anterior, summed from its motor units.

The model is that of Nakamura et al. (section 4 and table 1), and equations carry their numbers.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import oaconvolve
from scipy.special import k0, k1

Vector = NDArray[np.float64]


class UnitType(NamedTuple):
    units: int
    groups: int
    fibres: int
    rate_hz: float
    velocity_m_s: float
    force_pct_mvc: float
    twitch_s: float
    """Time to peak. The paper has no force model; these are typical of the types."""


FF = UnitType(2, 1, 750, 48, 4.3, 12, 0.03)
TYPES = (
    FF,
    UnitType(6, 1, 600, 32, 4.1, 3.6, 0.04),
    UnitType(18, 2, 500, 26, 3.8, 1.3, 0.05),
    UnitType(74, 6, 450, 16, 3.4, 0.42, 0.08),
)
DEPTHS_M = np.arange(4, 14) / 1000
DEPTH_SD_M = 0.0005
FIBRE_RADIUS_M = 50e-6
SPACING_M = 0.01
FIRST_ELECTRODE_M = 0.02
"""From the end plates."""
RESPONSE_S = 0.1
RECRUITED_AT_S = (15.0, 23.0, 31.0)
FORCE_LOSS_PCT_S = 1.0
SNR_DB = 40.0
LEVEL_MV = 0.3
"""R.m.s. of the first second. The paper's model has no absolute scale."""


class Unit(NamedTuple):
    kind: UnitType
    depth_m: float
    firings_s: Vector


class Contraction(NamedTuple):
    emg_mV: Vector
    """(electrodes − 1, samples): the differences of neighbouring electrodes."""
    force_pct_mvc: Vector
    units: list[Unit]


def contraction(
    seed: int,
    *,
    spread: float | None = None,
    recruitment: bool = False,
    duration_s: float = 46.0,
    rate_hz: float = 5000.0,
    electrodes: int = 3,
) -> Contraction:
    """A sustained effort in which units drop out, largest first.

    `spread` is W_s: units fire in groups, the tighter the smaller it is, or independently if it is None.
    With `recruitment`, three fresh groups of four FF units join in bursts, twice a second.
    """
    own_rng, fresh_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    units = _sustaining(own_rng, spread, duration_s)
    units += _recruited(fresh_rng, spread, duration_s) if recruitment else []
    samples = round(duration_s * rate_hz)
    emg, force = np.zeros((electrodes - 1, samples)), np.zeros(samples)
    for kind in TYPES:
        all_firings = np.zeros(samples)
        for depth_m in sorted({unit.depth_m for unit in units if unit.kind is kind}):
            times_s = np.concatenate([u.firings_s for u in units if u.kind is kind and u.depth_m == depth_m])
            firings = np.bincount(np.rint(times_s * rate_hz).astype(int), minlength=samples)[:samples] * 1.0
            shape = unit_potential(kind, depth_m, rate_hz, electrodes)
            emg += oaconvolve(firings[None], shape, axes=1)[:, :samples]
            all_firings += firings
        phase = np.arange(round(10 * kind.twitch_s * rate_hz)) / rate_hz / kind.twitch_s
        twitch = phase * np.exp(-phase) * kind.force_pct_mvc / (kind.rate_hz * kind.twitch_s)
        force += oaconvolve(all_firings, twitch)[:samples]
    emg *= LEVEL_MV / emg[:, : round(rate_hz)].std()
    return Contraction(emg + noise_rng.normal(0, emg.std() / 10 ** (SNR_DB / 20), emg.shape), force, units)


def _sustaining(rng: np.random.Generator, spread: float | None, duration_s: float) -> list[Unit]:
    units, lost_pct = [], 0.0
    for kind in TYPES:
        depths_m = rng.permutation(DEPTHS_M[((np.arange(kind.units) + 0.5) * 10 / kind.units).astype(int)])
        groups = [
            _group(rng, kind, len(part), spread, duration_s) for part in np.array_split(depths_m, kind.groups)
        ]
        for depth_m, firings_s in zip(depths_m, (train for group in groups for train in group), strict=True):
            stop_s = (lost_pct + kind.force_pct_mvc / 2) / FORCE_LOSS_PCT_S
            lost_pct += kind.force_pct_mvc
            units.append(Unit(kind, float(depth_m), firings_s[firings_s < stop_s]))
    return units


def _recruited(rng: np.random.Generator, spread: float | None, duration_s: float) -> list[Unit]:
    depths_m = iter(rng.permutation(np.resize(DEPTHS_M, 4 * len(RECRUITED_AT_S))))
    return [
        Unit(FF, float(next(depths_m)), firings_s[(firings_s > start_s) & (_drive(firings_s) > 0.5)])
        for start_s in RECRUITED_AT_S
        for firings_s in _group(rng, FF, 4, spread, duration_s)
    ]


def _group(
    rng: np.random.Generator, kind: UnitType, size: int, spread: float | None, duration_s: float
) -> list[Vector]:
    interval_s = 1 / kind.rate_hz
    trains = [_train(rng, interval_s, duration_s) for _ in range(size if spread is None else 1)]
    if spread is not None:
        lead_s = trains[0]
        # Equations 16, then 14 and 15.
        depth = 0.7 * (100 * interval_s) ** -1.5 * np.clip((lead_s - 10) / 30, 0, 1)
        width_s = spread * (1 + depth * (1 - 0.6 * _drive(lead_s))) * interval_s
        lags = (rng.gamma(3, size=(size - 1, len(lead_s))) - 2) / np.sqrt(3)
        trains += list(np.sort(lead_s + width_s * lags))
    return [train[(train >= 0) & (train < duration_s)] for train in trains]


def _train(rng: np.random.Generator, interval_s: float, duration_s: float) -> Vector:
    """Equations 12 and 13."""
    jitter = (rng.gamma(4, size=int(1.2 * duration_s / interval_s) + 20) - 4) / 2
    intervals = 1 + 0.4 * jitter[1:]
    intervals[0] = 0.25 * jitter[0] + intervals[0] / 2
    return interval_s * np.cumsum(intervals)


def _drive(t_s: Vector) -> Vector:
    """The common input of equation 16, which peaks at 1 twice a second."""
    return np.sin(2 * np.pi * t_s) ** 12


@functools.lru_cache(maxsize=128)
def unit_potential(kind: UnitType, depth_m: float, rate_hz: float, electrodes: int) -> Vector:
    """One firing as each pair of electrodes sees it, in arbitrary units."""
    along_m = FIRST_ELECTRODE_M + SPACING_M * np.arange(electrodes)[:, None]
    size = round((RESPONSE_S + along_m.max() / kind.velocity_m_s) * rate_hz)
    omega = 2 * np.pi * np.fft.rfftfreq(size, 1 / rate_hz)[1:]
    # The paper measured one slow fibre's waveform and used it for all. In its place: the potential at the
    # surface of a slow fibre that carries Rosenfalck's z³ exp(−z), z in mm.
    per_m = omega / TYPES[-1].velocity_m_s
    fibre = per_m**2 * k0(per_m * FIBRE_RADIUS_M) / (1 + 1j * per_m / 1000) ** 4
    # The conductor's filter has no phase, so the waveform is delayed to keep its leading half.
    arrival = np.exp(-1j * omega * (along_m / kind.velocity_m_s + RESPONSE_S / 4))
    spectra = fibre * _conductor_gain(omega / kind.velocity_m_s, depth_m, kind.fibres) * arrival
    return np.diff(np.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), size), axis=0)


def _conductor_gain(per_m: NDArray[np.floating], depth_m: float, fibres: int) -> Vector:
    """Lindström's volume conductor, equation 10. That is a ratio of powers, hence the root."""
    s2 = (per_m * DEPTH_SD_M) ** 2

    def beyond(r_m: float) -> Vector:
        u = per_m * r_m
        zero, one = k0(u), k1(u)
        coherent = (1 + s2) * u**2 * (one**2 - zero**2) + s2 * zero**2
        return fibres * coherent + s2 * u**2 * (zero**2 + 2 * zero * one / u - one**2)

    half_m, surface = np.sqrt(3) * DEPTH_SD_M, per_m * FIBRE_RADIUS_M
    return np.sqrt((beyond(depth_m - half_m) - beyond(depth_m + half_m)) / 2) / (surface * k0(surface))
