"""Force from M-waves and oxygen consumption: eq. 3-7, 3-8 and 4-1 to 4-3 of Watanabe et al."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocol.errors import InputError
from ...protocol.model import Model
from ..nirs import Perfusion, consumption, fit_perfusion, resting_saturation
from .tape import Array
from .trial import Trial

VERSION = 1
ESTIMATES = {
    "eq_3_7": "force from doublets (eq. 3-7)",
    "eq_3_8": "force from single M-waves (eq. 3-8)",
    "nt1": "NT1, from M-waves",
    "nt2": "NT2, from oxygen consumption",
    "nt": "NT, their blend",
}
LEAST_POINTS = 12
EARLY_FI_2ND = 0.8


class Oxygen(Model):
    perfusion: Perfusion
    nt2: tuple[float, float]
    blend_s: tuple[float, float]
    """T1 and T2."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.blend_s[0] >= self.blend_s[1]:
            raise ValueError("blend_s must rise")
        return self

    def torque(self, share: Array) -> Array:
        """NT2, from the consumption as a share of its largest."""
        return self.nt2[0] * share + self.nt2[1]


class Fit(Model):
    """Amplitudes enter as shares of the largest single M-wave, so an amplifier's gain cancels."""

    single: float
    """k_s of eq. 3-8."""
    doublets: tuple[float, ...] | None
    """The coefficients of eq. 3-7, from the shortest interval's on."""
    nt1: tuple[float, float]
    oxygen: Oxygen | None

    def from_m_waves(self, single: Array, terms: Array) -> dict[str, Array]:
        found = {"eq_3_8": self.single * single, "nt1": self.nt1[0] * single + self.nt1[1]}
        if self.doublets and len(self.doublets) == terms.shape[-1]:
            return {"eq_3_7": terms @ self.doublets, **found}
        return found


class FatigueModel(Model):
    """What `fesd fatigue-test` saves. It holds for one muscle of one person, at one intensity."""

    version: Literal[1]
    channel: str
    emg: str
    intensity: float = Field(gt=0)
    unit: str
    pulse_rate_hz: float = Field(gt=0)
    intervals_ms: tuple[float, ...] = Field(max_length=16)
    fit: Fit
    rmse_pct: dict[str, float]
    """On the trial that it was fitted to."""


def blend(t_s: Array, nt1: Array, nt2: Array, blend_s: tuple[float, float]) -> Array:
    """An estimate that has no weight may be unknown."""
    alpha = np.clip((blend_s[1] - t_s) / (blend_s[1] - blend_s[0]), 0, 1)
    return np.where(alpha > 0, alpha * nt1, 0.0) + np.where(alpha < 1, (1 - alpha) * nt2, 0.0)


def fit(trial: Trial) -> tuple[Fit, list[str]]:
    """Also gives the reasons for any part that could not be fitted."""
    peak = np.fmax.reduce(trial.single)
    single, early, notes = trial.single / peak, _early(trial), []
    slope, nt1 = _regress(single[early, None], trial.force[early]), _line(single, trial.force)
    if slope is None or nt1 is None:
        raise InputError(
            "Too few sound M-waves were recorded to fit force; check the EMG for clipping, hum and loose leads."
        )
    doublets = _regress(trial.terms[early] / peak, trial.force[early])
    if doublets is None:
        notes.append("Eq. 3-7 is not fitted: there are too few doublets with a sound second M-wave.")
    oxygen = None
    try:
        oxygen = _fit_oxygen(trial, nt1[0] * single + nt1[1])
    except InputError as error:
        notes.append(f"NT2 and NT are not fitted. {error}")
    return Fit(single=slope[0], doublets=doublets, nt1=nt1, oxygen=oxygen), notes


def estimate(fitted: Fit, trial: Trial, *, live: bool) -> dict[str, Array]:
    """If `live`, each maximum is the one seen so far, as in the daemon; else the trial's, as in the paper."""
    largest = np.fmax.accumulate if live else np.fmax.reduce
    peak = largest(trial.single)
    found = fitted.from_m_waves(trial.single / peak, (trial.terms.T / peak).T)
    if fitted.oxygen and trial.nirs is not None:
        vcon = _vcon(trial, fitted.oxygen.perfusion)
        found["nt2"] = fitted.oxygen.torque(vcon / np.where(largest(vcon) > 0, largest(vcon), np.nan))
        found["nt"] = blend(trial.t_s, found["nt1"], found["nt2"], fitted.oxygen.blend_s)
    return found


def errors(trial: Trial, estimates: dict[str, Array]) -> dict[str, float]:
    """R.m.s., in % of the largest force. As in the paper, eq. 3-7 and 3-8 count until force has halved."""
    found = {}
    for name, values in estimates.items():
        misses = (values - trial.force)[_early(trial) if name.startswith("eq") else slice(None)]
        if np.isfinite(misses).any():
            found[name] = 100 * float(np.sqrt(np.nanmean(misses**2)))
    return found


def early_warning(trial: Trial) -> tuple[float, float] | None:
    """When FI_2nd first reached `EARLY_FI_2ND`, and FI at that time."""
    reached = np.flatnonzero(trial.fi_2nd >= EARLY_FI_2ND)
    return (float(trial.t_s[reached[0]]), float(trial.fi[reached[0]])) if len(reached) else None


def _early(trial: Trial) -> Array:
    return ~(np.fmin.accumulate(trial.force) < 0.5)


def _regress(design: Array, force: Array) -> tuple[float, ...] | None:
    known = np.isfinite(design).all(axis=1) & np.isfinite(force)
    if known.sum() < max(LEAST_POINTS, 2 * design.shape[1]):
        return None
    return tuple(np.linalg.lstsq(design[known], force[known])[0].tolist())


def _line(x: Array, force: Array) -> tuple[float, float] | None:
    found = _regress(np.column_stack((x, np.ones(len(x)))), force)
    return (found[0], found[1]) if found else None


def _vcon(trial: Trial, perfusion: Perfusion) -> Array:
    assert trial.nirs is not None
    rates = consumption(trial.nirs, perfusion, resting_saturation(trial.nirs, trial.start_s), trial.start_s)
    return np.interp(trial.t_s + trial.start_s, trial.nirs.t_s, rates, left=np.nan, right=np.nan)


def _fit_oxygen(trial: Trial, nt1: Array) -> Oxygen | None:
    if trial.nirs is None:
        return None
    perfusion = fit_perfusion(trial.nirs, trial.start_s, trial.stop_s)
    vcon = _vcon(trial, perfusion)
    if not (peak := np.fmax.reduce(vcon)) > 0 or (line := _line(vcon / peak, trial.force)) is None:
        raise InputError("The NIRS shows no oxygen consumption during the stimulation.")
    nt2 = line[0] * vcon / peak + line[1]
    known = np.isfinite(nt1 + nt2 + trial.force)
    return Oxygen(
        perfusion=perfusion,
        nt2=line,
        blend_s=_best_blend(*(x[known] for x in (trial.t_s, nt1, nt2, trial.force))),
    )


def _best_blend(t_s: Array, nt1: Array, nt2: Array, force: Array) -> tuple[float, float]:
    """The error has many local minima in T1 and T2, so a grid goes first and finer ones follow."""
    end_s = t_s.max(initial=1.0)
    best, reach_s = (end_s / 2, end_s), end_s
    for _ in range(4):
        firsts, seconds = (np.linspace(max(at - reach_s, 0), at + reach_s, 21).tolist() for at in best)
        pairs = [(first, second) for first in firsts for second in seconds if second > first + 0.1]
        best = min([best, *pairs], key=lambda pair: float(np.sum((blend(t_s, nt1, nt2, pair) - force) ** 2)))
        reach_s /= 6
    return best
