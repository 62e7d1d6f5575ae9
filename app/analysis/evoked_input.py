"""Finds in a file what the evoked estimators need: the pulses, and which muscle each channel lies over."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from ...daemon.monitor.estimators import mwave
from ...daemon.rig.tables import Rig
from ...protocol.errors import InputError
from ...records.files import SignalFile, Signals
from ...records.importing.channels import listed
from ...records.recording import open_recording
from ...signals.evoked import triggers
from ...signals.evoked.artefacts import Detector, doublet_intervals
from ...signals.evoked.cutting import CHANNEL, INTERVAL_S, LEAST_SAMPLES, SAMPLE, Montage
from ...signals.evoked.follow import pair_by_name
from ...signals.evoked.monitor import Monitor, Report
from ...signals.evoked.tape import Array
from ..terminal.output import progress_bar
from .signal_options import one_channel

Window = tuple[float, float]
ARTEFACTS = "artefacts"
LATE_MS = (28.0, 50.0)
"""The H-reflex of the soleus."""
LONGEST_MS = 200.0
MAX_PER_S = 500
RATES_HZ = (100.0, 250_000.0)
_TIMES = re.compile(r"(?i)(stim|pulse|trig)[a-z_]*_(s|ms|samples?)")
_STIMULI = re.compile(r"(?i)stim|current|intensit")


@dataclass(frozen=True)
class Choices:
    """The command's options. None leaves it to the file."""

    window_ms: Window | None = None
    late_ms: Window | None = None
    pulses: str | None = None
    stimulus: str | None = None
    muscle: str | None = None
    spacing_mm: float | None = None


@dataclass(frozen=True)
class Pulses:
    table: Array
    source: str
    tops: Array | None = None
    """Per stimulation channel, its highest intensity; None where the file logs none."""
    rig: Rig | None = None
    approximate: bool = False
    """The recording marks some as not being on the EMG's sample clock."""
    certain: bool = True
    """Logged, or too regular to be anything but stimulation."""


def named(file: SignalFile, name: str, option: str) -> Signals:
    """An array beside the channels has their rate, unless the file states one in `fs`."""
    rate_hz = file.channels[0].rate_hz if file.channels and "fs" not in file.arrays else None
    return one_channel(file, name, option, rate_hz)


def without(file: SignalFile, *names: str | None) -> SignalFile:
    """So that a trigger or a force is not taken for EMG."""
    taken = []
    for name in filter(None, names):
        try:
            taken += file.select([name]).channels
        except InputError:
            continue
    return replace(file, channels=tuple(c for c in file.channels if c not in taken) or file.channels)


def rig_of(file: SignalFile) -> Rig | None:
    if file.format != "fesd recording":
        return None
    try:
        return Rig.model_validate(open_recording(file.path).metadata.get("rig"), context={"folder": Path()})
    except ValidationError:
        return None


def estimator_settings(rig: Rig | None, estimator: str, settings: Any) -> Any:
    """As they were when the recording was made."""
    try:
        return settings.model_validate(rig.monitor.get(estimator, {}) if rig else {})
    except ValidationError:
        return settings()


def numbers(file: SignalFile, name: str, option: str) -> Array:
    values = file.array(name)
    if values is None or values.dtype.kind not in "iufb" or values.size != max(values.shape, default=1):
        raise InputError(f"{option} {name} must be a list of numbers in {file.path}: {listed(file.arrays)}.")
    return values.astype(float).ravel()


def stimuli(file: SignalFile, name: str | None, count: int) -> Array | None:
    """The intensity of each of `count` stimuli, from the named array or else the only one that fits."""
    if name:
        if len(values := numbers(file, name, "--stimulus")) != count:
            raise InputError(f"--stimulus {name} has {len(values)} values for {count} stimuli.")
        return values
    likely = [key for key in file.arrays if _STIMULI.search(key) and not _TIMES.fullmatch(key)]
    fitting = [
        k for k in likely if (a := file.array(k)) is not None and a.size == count and a.dtype.kind in "iuf"
    ]
    if len(fitting) > 1:
        raise InputError(f"{listed(fitting)} could each hold the intensities: choose one with --stimulus.")
    return numbers(file, fitting[0], "--stimulus") if fitting else None


def check_window(option: str, window_ms: Window, samples: int | None = None) -> None:
    if not 0 <= window_ms[0] < window_ms[1] <= LONGEST_MS:
        raise InputError(f"{option} must rise, from 0 to at most {LONGEST_MS:g} ms.")
    if samples is not None and samples < LEAST_SAMPLES:
        raise InputError(
            f"From {window_ms[0]:g} to {window_ms[1]:g} ms lie under {LEAST_SAMPLES} samples: change {option}."
        )


def find_pulses(file: SignalFile, emg: Signals, choices: Choices) -> Pulses:
    if not RATES_HZ[0] <= emg.rate_hz <= RATES_HZ[1]:
        raise InputError(
            f"M-waves need a rate of {RATES_HZ[0]:g} to {RATES_HZ[1]:g} Hz, not {emg.rate_hz:g}."
        )
    if file.pulses and not choices.pulses:
        logged = _logged(file.pulses(emg.channels[0]), emg.rate_hz, rig_of(file))
        return replace(logged, approximate=bool(open_recording(file.path).approximate_pulses().any()))
    likely = [choices.pulses] if choices.pulses else [key for key in file.arrays if _TIMES.fullmatch(key)]
    if len(likely) > 1:
        raise InputError(f"{listed(likely)} could each hold the pulse times: choose one with --pulses.")
    name, certain = likely[0] if likely else ARTEFACTS, True
    if name == ARTEFACTS:
        detector = Detector(len(emg.names), emg.rate_hz)
        for block in _blocks(emg, "Finding pulses"):
            detector.feed(block)
        t_s, row, certain = detector.finish()
        source = f"artefacts on {emg.names[row]}"
    else:
        t_s, source = _stated(file, name, emg), name
    if not len(t_s):
        raise no_pulses(file, source)
    given = stimuli(file, choices.stimulus, len(t_s))
    order = np.argsort(t_s, kind="stable")
    t_s, levels, tops = t_s[order], np.ones(len(t_s)), None
    if (t_s[MAX_PER_S:] - t_s[:-MAX_PER_S] < 1).any():
        raise InputError(f"{source} gives over {MAX_PER_S} pulses in a second, the limit; check --pulses.")
    if given is not None:
        if not (np.isfinite(given).all() and given.any()):
            raise InputError("The intensities must be finite numbers, and not all 0.")
        tops = np.array([given[np.abs(given).argmax()]])
        levels = np.abs(given[order] / tops[0])
    table = np.column_stack((t_s * emg.rate_hz, 0 * t_s, levels, doublet_intervals(t_s)))
    return Pulses(table, source, tops, certain=certain)


def no_pulses(file: SignalFile, source: str) -> InputError:
    how = "no stimulation artefacts" if source.startswith(ARTEFACTS) else f"no pulses in {source}"
    return InputError(
        f"Found {how} in {file.path}: name a trigger channel or an array of times with --pulses, "
        "or for voluntary EMG use fesd analyze emg."
    )


def _stated(file: SignalFile, name: str, emg: Signals) -> Array:
    """Seconds from the EMG's first sample."""
    unit = name.rpartition("_")[2].lower() if name in file.arrays and "_" in name else ""
    if unit in ("s", "ms", "sample", "samples"):
        values = numbers(file, name, "--pulses")
        t_s = (
            values / emg.rate_hz
            if unit.startswith("sample")
            else values / (1 if unit == "s" else 1000) - emg.start_s
        )
        if len(t_s) and not (
            np.isfinite(t_s).all() and ((t_s >= 0) & (t_s * emg.rate_hz < emg.samples)).any()
        ):
            raise InputError(f"The times in {name!r} are not finite, or all lie outside the signal.")
        return t_s
    line = named(file, name, "--pulses")
    if line.samples / line.rate_hz < 0.5 * emg.samples / emg.rate_hz:
        raise InputError(
            f"{name!r} is too short for a trigger line; if it lists times, end its name in _s, _ms or _samples."
        )
    return triggers.edges(line.blocks, line.rate_hz) + line.start_s - emg.start_s


def _logged(log: Array, rate_hz: float, rig: Rig | None) -> Pulses:
    log = log[(log["channel"] >= 0) & (log["channel"] < (len(rig.channels) if rig else 64))]
    if not len(log):
        raise InputError("This recording holds no pulses; for voluntary EMG use fesd analyze emg.")
    channels, charges = log["channel"], log["current_mA"] * log["width_us"]
    if rig:
        largest = np.array([channel.top_mA * channel.top_us for channel in rig.channels])
        tops = np.array([channel.max_intensity for channel in rig.channels])
    else:
        # As the charge of a phase, in µC.
        largest = np.array(
            [charges[channels == index].max(initial=1e-9) for index in range(channels.max() + 1)]
        )
        tops = largest / 1000
    table = np.column_stack((log["t_s"] * rate_hz, channels, charges / largest[channels], log["interval_s"]))
    return Pulses(table, "the file's log", tops, rig)


def muscles_of(pulses: Pulses) -> list[str]:
    count = 1 if pulses.tops is None else len(pulses.tops)
    return [channel.name for channel in pulses.rig.channels] if pulses.rig else [*map(str, range(count))]


def monitor_of(emg: Signals, pulses: Pulses, choices: Choices, voluntary: bool = False) -> Monitor:
    settings, muscles = estimator_settings(pulses.rig, "mwave", mwave.Settings), muscles_of(pulses)
    window_ms, late_ms = choices.window_ms or settings.window_ms, choices.late_ms
    check_window("--window", window_ms)
    if late_ms:
        check_window("--late", late_ms)
    elif np.median(np.diff(pulses.table[:, SAMPLE], append=np.inf)) > 0.1 * emg.rate_hz:
        late_ms = LATE_MS
    spacing_mm = settings.spacing_mm if choices.spacing_mm is None else choices.spacing_mm
    if spacing_mm is not None and not 0 < spacing_mm <= 1000:
        raise InputError("--spacing must be above 0 and at most 1000 mm.")
    montage = Montage(
        emg.rate_hz,
        _over(emg, pulses, settings.over, choices.muscle),
        len(muscles),
        (window_ms[0] / 1000, window_ms[1] / 1000),
        settings.blank_ms / 1000,
        triggers.distinct_intervals(pulses.table[:, INTERVAL_S]),
        spacing_mm and spacing_mm / 1000,
    )
    check_window("--window", window_ms, len(montage.offsets))
    if late_ms:
        late_s = (late_ms[0] / 1000, late_ms[1] / 1000)
        if len(replace(montage, window_s=late_s).offsets) >= LEAST_SAMPLES:
            montage = replace(montage, late_s=late_s)
        elif choices.late_ms:
            check_window("--late", late_ms, 0)
    timing_s = mwave.timing_s(settings, pulses.rig) if pulses.rig else 0.0
    monitor = Monitor(montage, timing_s=timing_s, voluntary=voluntary)
    if pulses.approximate:
        monitor.distrust_timing()
    monitor.add_pulses(pulses.table)
    return monitor


def _over(emg: Signals, pulses: Pulses, stated: dict[str, str] | None, muscle: str | None) -> tuple[int, ...]:
    muscles = muscles_of(pulses)
    used = np.unique(pulses.table[:, CHANNEL]).astype(int).tolist()
    if muscle is not None:
        if muscle not in muscles:
            raise InputError(f"--muscle {muscle} is not among the stimulation channels, {listed(muscles)}.")
        return (muscles.index(muscle),) * len(emg.names)
    over = pair_by_name(emg.names, muscles) if pulses.rig else (-1,) * len(emg.names)
    if stated is not None:
        over = tuple(muscles.index(stated[n]) if stated.get(n) in muscles else -1 for n in emg.names)
    if max(over) >= 0:
        return over
    if len(used) > 1:
        raise InputError(
            f"Say with --muscle which of {listed(muscles[index] for index in used)} the EMG channels lie over."
        )
    return (used[0],) * len(emg.names)


def reports(monitor: Monitor, emg: Signals) -> Iterator[Report]:
    for block in _blocks(emg, "Measuring M-waves"):
        yield from monitor.feed(block)
    yield from monitor.finish()


def _blocks(signals: Signals, doing: str) -> Iterator[Array]:
    with progress_bar() as bar:
        task = bar.add_task(doing, total=signals.samples)
        for block in signals.blocks():
            yield block
            bar.advance(task, block.shape[1])
