"""Runs the evoked estimators over a file, whether it is continuous or already cut into sweeps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ...records.files import SignalFile, Signals
from ...records.table import write_csv
from ...signals.evoked import tables
from ...signals.evoked.cutting import CHANNEL, INTERVAL_S, SAMPLE
from ...signals.evoked.tape import Array
from ...signals.evoked.trial import TrialLog
from ...signals.evoked.triggers import train_rate_hz
from . import evoked_input
from .evoked_input import Choices, Pulses, check_window

TRACED = 8
"""Channels in the figure."""
LONGEST_SWEEP_MS = 2000.0
WINDOW_MS = (2.0, 25.0)


@dataclass
class Study:
    names: tuple[str, ...]
    units: tuple[str, ...]
    t_ms: Array
    """Of a wave's samples."""
    facts: dict[str, Any]
    summary: tables.Summary = field(init=False)

    def __post_init__(self) -> None:
        self.summary = tables.Summary(len(self.names), min(len(self.names), TRACED))

    def result(self) -> dict[str, Any]:
        pairs = enumerate(zip(self.names, self.units, strict=True))
        channels = [{"name": name, "unit": unit, **self.summary.channel(row)} for row, (name, unit) in pairs]
        return {**self.facts, "channels": channels}

    def take(self, pieces: Iterator[tables.Table], csv: Path | None) -> None:
        def rows() -> Iterator[Array]:
            for table in pieces:
                self.summary.add(table)
                if csv and len(table.pulses):
                    yield table.flat()

        if csv:
            write_csv(csv, tables.header(len(self.names)), rows())
        else:
            list(rows())


def of_sweeps(file: SignalFile, choices: Choices, csv: Path | None) -> Study | None:
    """None unless the file holds sweeps with their `t_ms`, or one amplitude for each stimulus."""
    first = file.channels[0] if file.channels else None
    if first is None or first.group not in file.arrays:
        return None
    if "t_ms" not in file.arrays:
        return _of_scan(file, choices, csv)
    t_ms = evoked_input.numbers(file, "t_ms", "The array")
    if len(t_ms) < 2 or np.ptp(t_ms) > LONGEST_SWEEP_MS:
        return None
    sweeps = np.atleast_2d(np.asarray(file.array(first.group), float).squeeze())
    sweeps = sweeps if sweeps.shape[-1] == len(t_ms) else sweeps.T
    if sweeps.ndim > 2 or sweeps.shape[-1] != len(t_ms):
        raise InputError(
            f"{first.group!r} must hold a sweep of {len(t_ms)} samples, as in t_ms, for each stimulus."
        )
    steps_ms = np.diff(t_ms)
    if not (steps_ms.min() > 0 and steps_ms.max() < 1.5 * steps_ms.min()):
        raise InputError(f"The times in t_ms of {file.path} must rise evenly.")
    # Sweeps of a few milliseconds come from small animals, whose M-wave starts sooner.
    window_ms = choices.window_ms or (min(WINDOW_MS[0], t_ms[-1] / 10), min(WINDOW_MS[1], t_ms[-1]))
    late_ms = choices.late_ms or (evoked_input.LATE_MS if t_ms[-1] >= evoked_input.LATE_MS[1] else None)
    for option, window in (("--window", window_ms), ("--late", late_ms)):
        if window:
            check_window(option, window, int(tables.inside(t_ms, window).sum()))
    facts = {"pulses": len(sweeps), "found_by": "sweeps", "window_ms": window_ms, "late_ms": late_ms}
    study = Study((first.group,), (first.unit,), t_ms[tables.inside(t_ms, window_ms)], facts)
    stimuli = evoked_input.stimuli(file, choices.stimulus, len(sweeps))
    study.take(iter([tables.from_sweeps(sweeps, t_ms, stimuli, window_ms, late_ms)]), csv)
    return study


def _of_scan(file: SignalFile, choices: Choices, csv: Path | None) -> Study | None:
    named = [c for c in file.channels if c.name.lower().startswith(("amp", "cmap")) and c.rate_hz is None]
    stimuli = evoked_input.stimuli(file, choices.stimulus, named[0].samples) if len(named) == 1 else None
    if stimuli is None:
        return None
    facts = {"pulses": len(stimuli), "found_by": "a scan", "window_ms": None, "late_ms": None}
    study = Study((named[0].name,), (named[0].unit,), np.zeros(0), facts)
    amplitudes = evoked_input.numbers(file, named[0].name, "The array")
    study.take(iter([tables.from_amplitudes(amplitudes, stimuli)]), csv)
    return study


@dataclass(frozen=True)
class Continuous:
    emg: Signals
    pulses: Pulses
    stimulated: int
    row: int
    """The first EMG channel over a stimulated muscle, and before it that muscle. Force is estimated there."""
    log: TrialLog
    study: Study


def of_signals(file: SignalFile, emg: Signals, choices: Choices, csv: Path | None = None) -> Continuous:
    pulses = evoked_input.find_pulses(file, emg, choices)
    monitor = evoked_input.monitor_of(emg, pulses, choices)
    montage, table = monitor.montage, pulses.table
    row = next((row for row, over in enumerate(montage.over) if over in table[:, CHANNEL]), None)
    if row is None:
        raise InputError("No chosen channel lies over a muscle that was stimulated; say which with --muscle.")
    singles = table[(table[:, CHANNEL] == montage.over[row]) & (table[:, INTERVAL_S] == 0), SAMPLE]
    facts = {
        "pulses": len(table),
        "found_by": pulses.source,
        "window_ms": [round(1000 * edge_s, 6) for edge_s in montage.window_s],
        "late_ms": montage.late_s and [round(1000 * edge_s, 6) for edge_s in montage.late_s],
        "pulse_rate_hz": train_rate_hz(singles / emg.rate_hz),
        "intervals_ms": [round(1000 * interval_s, 3) for interval_s in montage.intervals_s],
    }
    study = Study(emg.names, emg.units, 1000 * montage.offsets / emg.rate_hz, facts)
    log = TrialLog(row, montage.over[row])

    def pieces() -> Iterator[tables.Table]:
        for report in evoked_input.reports(monitor, emg):
            log.add(emg.start_s + (report.span.start + report.span.stop) / 2 / emg.rate_hz, report)
            yield tables.from_report(report, emg.rate_hz, emg.start_s, pulses.tops)
        if not (pulses.certain or study.summary.evoked):
            raise evoked_input.no_pulses(file, pulses.source)

    study.take(pieces(), csv)
    return Continuous(emg, pulses, montage.over[row], row, log, study)


def write_voluntary(path: Path, emg: Signals, pulses: Pulses, choices: Choices) -> None:
    def rows() -> Iterator[Array]:
        for report in evoked_input.reports(
            evoked_input.monitor_of(emg, pulses, choices, voluntary=True), emg
        ):
            assert report.voluntary is not None
            t_s = emg.start_s + np.arange(report.span.start, report.span.stop) / emg.rate_hz
            yield np.column_stack((t_s, report.voluntary.T))

    write_csv(path, ["t_s", *emg.names], rows())
