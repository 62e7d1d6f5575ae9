"""Saturation and oxygen consumption from near-infrared spectroscopy (eq. 3-1 to 3-6 of Watanabe et al.).

Both need absolute haemoglobin. Rates are in the haemoglobin's unit per second.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ..protocol.errors import InputError
from ..protocol.model import Model
from .evoked.tape import Array, Span, Tape

STEP_S = 0.5
REACH_S = 2.0
"""Rates of change are least-squares slopes over this long on either side."""
OXYGEN_ML_PER_G = 1.34
REST_S = 10.0
RECOVERY_S = (3.0, 120.0)
"""After stimulation. The slopes of the first seconds still hold the contraction."""


class Haemoglobin(NamedTuple):
    t_s: Array
    oxy: Array
    total: Array
    oxy_rate: Array
    total_rate: Array

    @property
    def saturation(self) -> Array:
        """From 0 to 1; NaN where either kind of haemoglobin is not above 0."""
        return self.oxy / np.where((self.oxy > 0) & (self.total > self.oxy), self.total, np.nan)

    @property
    def relative(self) -> bool:
        """An amount cannot be 0 or less, so these are changes."""
        return bool(((self.oxy <= 0) | (self.total <= self.oxy)).any())


def guess_rows(names: Sequence[str]) -> list[int] | None:
    """Where oxygenated and deoxygenated haemoglobin are, if just one channel bears a usual name of each."""
    deoxy = [row for row, name in enumerate(names) if re.search(r"(?i)de-?oxy|doxy|hhb|hbr", name)]
    oxy = [row for row, name in enumerate(names) if re.search(r"(?i)oxy|o2hb|hbo", name) and row not in deoxy]
    return oxy + deoxy if len(oxy) == len(deoxy) == 1 else None


def joined(pieces: list[Haemoglobin]) -> Haemoglobin:
    return Haemoglobin(*np.concatenate([np.zeros((5, 0)), *pieces], axis=1))


class Smoother:
    """Oxygenated and deoxygenated haemoglobin in, a point about every half second out."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        step, reach = max(round(STEP_S * rate_hz), 1), max(round(REACH_S * rate_hz), 1)
        self.out_rate_hz = rate_hz / step
        self._tape = Tape(2, step, reach, reach)
        x = np.arange(step + 2 * reach) - (step - 1) / 2 - reach
        self._slope = x * rate_hz / (x @ x)

    def feed(self, block: Array) -> Haemoglobin:
        return self._points(self._tape.feed(block))

    def finish(self) -> Haemoglobin:
        return self._points(self._tape.finish())

    def _points(self, spans: list[Span]) -> Haemoglobin:
        points = np.empty((5, len(spans)))
        for index, span in enumerate(spans):
            t_s = (span.start + span.stop - 1) / 2 / self._rate_hz
            points[:, index] = t_s, *span.core.mean(axis=1).cumsum(), *(span.data @ self._slope).cumsum()
        return Haemoglobin(*points)


class Perfusion(Model):
    flow_per_s: float = Field(gt=0)
    """B: the haemoglobin that passes through the probe's field."""
    inlet_change: float = 0.0
    """ΔSdO2: how far the inflowing blood's saturation moves from its resting value."""
    settle_s: float = Field(default=100.0, gt=0)
    """T_s: how long that takes."""


def consumption(points: Haemoglobin, perfusion: Perfusion, rest: float, start_s: float) -> Array:
    """vcon, for a muscle whose saturation was `rest` until it began to work at `start_s`."""
    inlet = rest + perfusion.inlet_change * np.clip((points.t_s - start_s) / perfusion.settle_s, 0, 1)
    inflow, outflow = (perfusion.flow_per_s + sign * points.total_rate / 2 for sign in (1, -1))
    return OXYGEN_ML_PER_G * (inflow * inlet - outflow * points.saturation - points.oxy_rate)


def resting_saturation(points: Haemoglobin, start_s: float) -> float:
    before = points.saturation[(points.t_s >= start_s - REST_S) & (points.t_s < start_s)]
    if not np.isfinite(before).any():
        raise InputError("Oxygen consumption needs NIRS of the resting muscle, from before the stimulation.")
    return float(np.nanmean(before))


def fit_perfusion(points: Haemoglobin, start_s: float, stop_s: float) -> Perfusion:
    """From the recovery, where consumption is taken as 0: it gives B, and the saturation that it tends to."""
    rest, saturation = resting_saturation(points, start_s), points.saturation
    known = np.isfinite(saturation + points.oxy_rate + points.total_rate)
    after = known & (points.t_s >= stop_s + RECOVERY_S[0]) & (points.t_s <= stop_s + RECOVERY_S[1])
    if after.sum() < 5 or np.ptp(points.t_s[after]) < 10:
        raise InputError("Fitting the blood flow needs at least 15 s of NIRS after the stimulation.")
    # A muscle repays its oxygen debt first; only from the steepest rise on is consumption near 0.
    steepest_s = points.t_s[after][points.oxy_rate[after].argmax()]
    after &= points.t_s >= min(steepest_s, points.t_s[after][-1] - 10, points.t_s[after][-5])
    outlet, swelling = saturation[after], points.total_rate[after] / 2
    design, inlet, flow = np.column_stack((np.ones(len(outlet)), -outlet)), rest, 0.0
    # Eq. 3-1 is linear in B and B × inlet but for one small term, which a few rounds settle.
    for _ in range(20):
        gain = points.oxy_rate[after] - swelling * (inlet + outlet)
        supply, flow = np.linalg.lstsq(design, gain)[0]
        if flow <= 0 or not 0 < (inlet := supply / flow) <= 1:
            raise InputError(
                "The saturation does not recover after the stimulation, so the blood flow cannot be fitted; "
                "check the probe and the times."
            )
    during = known & (points.t_s >= start_s) & (points.t_s <= stop_s)
    if during.sum() < 2:
        raise InputError("There is no NIRS from during the stimulation; check the times.")
    # T_s: from then on the saturation stays near its last value.
    working = saturation[during]
    unsettled = np.flatnonzero(np.abs(working - np.median(working[-10:])) > 0.1 * np.ptp(working))
    settle_s = float(points.t_s[during][unsettled.max(initial=0)] - start_s)
    return Perfusion(flow_per_s=flow, inlet_change=inlet - rest, settle_s=max(settle_s, STEP_S))
