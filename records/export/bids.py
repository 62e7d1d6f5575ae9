"""A recording in a BIDS 1.11 dataset: EMG as BDF+, the other regular streams as physiological recordings."""

import gzip
import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ...protocol.errors import InputError
from ..table import as_text
from . import bdf
from .content import Content, Track
from .csv import number_lines
from .timeline import Timeline

BIDS_VERSION = "1.11.0"
_LABEL = "[0-9A-Za-z]{1,40}"
_NAME = re.compile(
    rf"(sub-{_LABEL})(?:_(ses-{_LABEL}))?_task-({_LABEL})(?:_acq-{_LABEL})?(?:_run-\d{{1,9}})?"
)
_UNKNOWN = "n/a"
_PULSE_COLUMNS = {
    "stimulated_channel": {"Description": "The rig's channel that delivered the pulse"},
    "current": {"Description": "Amplitude of the biphasic pulse", "Units": "mA"},
    "width": {"Description": "Width of each phase", "Units": "us"},
    "interval": {"Description": "For the second pulse of a doublet, the time since the first", "Units": "s"},
}

Draft = Callable[[Path], Path]
"""Takes where a file belongs, and gives where to write it for now."""


def name_of(metadata: dict[str, Any]) -> str:
    """From the visit and, if the export is of one run, from its name and number."""
    if not metadata.get("participant"):
        raise InputError(
            "This recording was made outside a visit, so give its BIDS name, like sub-01_task-circle."
        )
    run = metadata.get("excerpt", {})
    task = _label(run.get("name", "")) or run.get("kind", "visit")
    name = f"sub-{_label(metadata['participant'])}_ses-{metadata['visit']}_task-{task}"
    return f"{name}_run-{run['run']}" if "run" in run else name


def _label(text: str) -> str:
    return re.sub("[^0-9A-Za-z]", "", unicodedata.normalize("NFKD", text))[:40]


def stem(root: Path, name: str) -> Path:
    """The path of the recording's files, up to their suffixes."""
    if not (found := _NAME.fullmatch(name)):
        raise InputError(
            f"{name!r} is no BIDS name: write it like sub-01_task-circle or sub-01_ses-2_task-circle_run-1, "
            "with only letters and digits in the labels."
        )
    return root / found[1] / (found[2] or "") / "emg" / name


def write(content: Content, root: Path, name: str, draft: Draft) -> list[str]:
    if "emg" not in content.tracks:
        raise InputError(
            "BIDS-EMG needs the stream 'emg', and there is none here: export a .bdf file instead."
        )
    start, emg = stem(root, name), content.tracks["emg"]

    def place(suffix: str) -> Path:
        return draft(start.with_name(f"{name}_{suffix}"))

    written = bdf.write_tracks(content, [emg], place("emg.bdf"))
    software = f"fesd {content.metadata.get('fesd_version', '')}".strip()
    sidecar = {
        "TaskName": name.partition("task-")[2].partition("_")[0],
        "SamplingFrequency": emg.stream.rate_hz,
        "RecordingDuration": written.duration_s,
        "RecordingType": "continuous",
        "EMGChannelCount": len(written.labels),
        "SoftwareFilters": _UNKNOWN,
        "SoftwareVersions": software,
        "PowerLineFrequency": _UNKNOWN,
        "EMGReference": _UNKNOWN,
        "EMGPlacementScheme": "Other",
        "EMGPlacementSchemeDescription": _UNKNOWN,
    }
    run = content.metadata.get("excerpt", {})
    if about := ": ".join(filter(None, (run.get("name"), run.get("notes")))):
        sidecar["TaskDescription"] = about
    _json(place("emg.json"), sidecar)
    rows = ((label, "EMG", unit) for label, unit in zip(written.labels, emg.stream.units, strict=True))
    _tsv(place("channels.tsv"), ("name", "type", "units"), rows)
    _events(content, written.timeline, place)
    notes = [
        "A recording does not know PowerLineFrequency, EMGReference and the electrodes' placement: fill them in."
    ]
    for topic, track in content.tracks.items():
        if track is not emg and track.stream.rate_hz:
            _physio(track, written.timeline, place)
        elif track is not emg:
            notes.append(f"The stream {topic!r} has no fixed rate, and is left out.")
    if not (description := root / "dataset_description.json").exists():
        _json(
            draft(description),
            {"Name": root.resolve().name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"},
        )
    return notes


def _events(content: Content, timeline: Timeline, place: Callable[[str], Path]) -> None:
    names, remarks = content.stimulated, content.remarks
    onsets_s = timeline.file_s([*(remark.t_s for remark in remarks), *content.pulses["t_s"]])

    def row(index: int) -> tuple[str, ...]:
        onset = f"{onsets_s[index]:.6f}"
        if index < len(remarks):
            remark = remarks[index]
            return (onset, f"{remark.duration_s:g}", remark.name, *[""] * len(_PULSE_COLUMNS), remark.line)
        _, channel, *figures = content.pulses[index - len(remarks)].tolist()
        return (onset, "0", "pulse", as_text(names[channel]), *(f"{figure:.7g}" for figure in figures), "")

    header = ("onset", "duration", "trial_type", *_PULSE_COLUMNS, "text")
    _tsv(place("events.tsv"), header, map(row, onsets_s.argsort(kind="stable")))
    _json(place("events.json"), {**_PULSE_COLUMNS, "text": {"Description": "The event in words"}})


def _physio(track: Track, timeline: Timeline, place: Callable[[str], Path]) -> None:
    stream = track.stream
    label = "recording-" + re.sub(r"[_-](.?)", lambda found: found[1].upper(), stream.topic)
    # BIDS wants neither a name nor a time in the gzip header.
    with place(f"{label}_physio.tsv.gz").open("wb") as raw, gzip.GzipFile("", "wb", 3, raw, mtime=0) as file:
        for rows in track.blocks():
            lines = zip(timeline.file_s(rows["t_s"]), number_lines(rows["data"], "\t", _UNKNOWN), strict=True)
            file.write("".join(f"{t_s:.6f}\t{line}\n" for t_s, line in lines).encode())
    sidecar = {
        **{
            name: {"Units": unit or _UNKNOWN}
            for name, unit in zip(stream.channels, stream.units, strict=True)
        },
        "emg_time": {"Description": "When the row was sampled, on the EMG file's clock", "Units": "s"},
        "SamplingFrequency": stream.rate_hz,
        "StartTime": round(float(timeline.file_s(track.read(0, 1)["t_s"])[0]), 6),
        "Columns": ["emg_time", *stream.channels],
    }
    _json(place(f"{label}_physio.json"), sidecar)


def _json(path: Path, fields: dict[str, Any]) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n")


def _tsv(path: Path, header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("\t".join(header) + "\n")
        for row in rows:
            file.write("\t".join(re.sub(r"\s", " ", cell) or _UNKNOWN for cell in row) + "\n")
