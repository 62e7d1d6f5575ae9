"""Finds in a file what the NIRS estimators need: the haemoglobin, and when it was stimulated."""

import math
from typing import Any

import numpy as np

from ...daemon.monitor.estimators import nirs as estimator
from ...protocol.errors import InputError
from ...records.files import SignalFile, Signals, open_signals
from ...records.importing.channels import listed
from ...signals import nirs
from ...signals.evoked.nirs_study import longest_bout
from ...signals.nirs import Haemoglobin
from .evoked_input import estimator_settings, rig_of

Pair = tuple[float, float]


def read(file: SignalFile, channels: list[str] | None, baseline: Pair | None) -> tuple[Signals, Haemoglobin]:
    settings = estimator_settings(rig_of(file), "nirs", estimator.Settings)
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
    return longest_bout(file.pulses(signals.channels[0])["t_s"] + signals.start_s) if file.pulses else None
