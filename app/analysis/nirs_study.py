"""Finds haemoglobin in a file, and runs the NIRS estimators over it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...daemon.stages import nirs as stage
from ...protocol.errors import InputError
from ...records.channels import listed
from ...records.files import SignalFile, Signals, open_signals
from ...signals import nirs
from ...signals.evoked.tape import Array
from ...signals.nirs import Haemoglobin, Perfusion
from .evoked_input import rig_of, stage_settings

Pair = tuple[float, float]


def read(file: SignalFile, channels: list[str] | None, baseline: Pair | None) -> tuple[Signals, Haemoglobin]:
    settings = stage_settings(rig_of(file), "nirs", stage.Settings)
    signals = _select(file, channels or settings.channels)
    baseline = baseline or settings.baseline
    if baseline and not all(0 < value < math.inf for value in baseline):
        raise InputError("--baseline must be two amounts above 0, in the file's unit.")
    if len(set(signals.units)) > 1:
        raise InputError(f"The two channels differ in unit ({listed(signals.units)}); convert one.")
    smoother, offset = nirs.Smoother(signals.rate_hz), np.array(baseline or (0.0, 0.0))[:, None]
    points = nirs.joined([*(smoother.feed(block + offset) for block in signals.blocks()), smoother.finish()])
    if points.relative and not baseline:
        raise InputError(
            f"{file.path} holds changes of haemoglobin, since it goes to 0 or below, and saturation needs "
            "amounts: give those at the file's zero with --baseline OXY DEOXY."
        )
    if not np.isfinite(points.saturation).any():
        raise InputError(f"{file.path} holds no haemoglobin above 0; check --channel and --baseline.")
    return signals, points._replace(t_s=points.t_s + signals.start_s)


def _select(file: SignalFile, names: Any) -> Signals:
    for pool in ([c.name for c in file.channels], list(file.arrays)):
        if not names and (rows := nirs.guess_rows(pool)):
            names = [pool[row] for row in rows]
    if not names:
        raise InputError(
            "Name the oxygenated and then the deoxygenated haemoglobin with --channel: "
            f"{file.path} has {listed(c.name for c in file.channels)}."
        )
    # An .npz file that has `emg` offers its other arrays only when asked.
    others = [name for name in names if name in file.arrays and all(c.group != name for c in file.channels)]
    extra = [channel for name in others for channel in open_signals(file.path, key=name).channels]
    signals = SignalFile(file.path, file.format, (*file.channels, *extra), file.notes).select(names)
    if len(signals.names) != 2 or signals.channels[0] is signals.channels[1]:
        raise InputError("--channel must name two channels: oxygenated, then deoxygenated haemoglobin.")
    return signals


def logged_bout(file: SignalFile, signals: Signals) -> Pair | None:
    """The longest stretch of pulses without a pause."""
    t_s = file.pulses(signals.channels[0])["t_s"] + signals.start_s if file.pulses else np.zeros(0)
    bouts = np.split(t_s, np.flatnonzero(np.diff(t_s) > 2.0) + 1)
    return max(((b[0], b[-1]) for b in bouts if len(b)), key=lambda bout: bout[1] - bout[0], default=None)


@dataclass(frozen=True)
class NirsStudy:
    points: Haemoglobin
    bout_s: Pair | None
    perfusion: Perfusion | None
    vcon: Array

    def result(self) -> dict[str, Any]:
        saturation, t_s = self.points.saturation, self.points.t_s
        during = self.vcon[(t_s >= self.bout_s[0]) & (t_s <= self.bout_s[1])] if self.bout_s else self.vcon
        during = during[np.isfinite(during)]
        return {
            "saturation": {
                "first": saturation[np.isfinite(saturation)][0],
                "lowest": np.nanmin(saturation),
                "lowest_at_s": t_s[np.nanargmin(saturation)],
                "last": saturation[np.isfinite(saturation)][-1],
            },
            "stimulation_s": self.bout_s,
            "perfusion": self.perfusion and self.perfusion.model_dump(),
            "vcon": {"largest": during.max(), "mean": during.mean()} if len(during) else None,
        }

    def columns(self) -> dict[str, Array]:
        points = self.points
        amounts = {"oxy": points.oxy, "deoxy": points.total - points.oxy, "total": points.total}
        return {"t_s": points.t_s, **amounts, "saturation": points.saturation, "vcon": self.vcon}


def study(points: Haemoglobin, bout_s: Pair | None, perfusion: Perfusion | None) -> NirsStudy:
    """Without `perfusion`, it is fitted on the recovery after the bout."""
    if bout_s and not points.t_s[0] < bout_s[0] < min(bout_s[1], points.t_s[-1]):
        raise InputError(
            f"The stimulation must start after {points.t_s[0]:.4g} s and before {points.t_s[-1]:.4g} s, "
            "and stop later."
        )
    perfusion = perfusion or (bout_s and nirs.fit_perfusion(points, *bout_s))
    if not perfusion:
        return NirsStudy(points, None, None, np.full(len(points.t_s), np.nan))
    start_s = bout_s[0] if bout_s else points.t_s[0] + nirs.REST_S
    vcon = nirs.consumption(points, perfusion, nirs.resting_saturation(points, start_s), start_s)
    return NirsStudy(points, bout_s, perfusion, vcon)
