"""Chooses the format, and lets an export's files appear only once all of them are whole."""

import contextlib
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...protocol.errors import InputError
from ..recording import Recording
from ..table import replacing
from . import bids
from .content import gather

_WRITERS = {".bdf": "bdf", ".h5": "hdf5", ".hdf5": "hdf5", ".csv": "csv"}


@dataclass(frozen=True)
class Exported:
    files: list[Path]
    streams: list[str]
    duration_s: float
    pulses: int
    events: int
    gaps: int
    notes: list[str]


def export(
    recording: Recording,
    to: Path,
    *,
    topics: Sequence[str] | None = None,
    bids_name: str | None = None,
    force: bool = False,
) -> Exported:
    """`to` is a file whose ending names the format or, with `bids_name`, the folder of a BIDS dataset."""
    files: list[Path] = []

    def check(path: Path) -> None:
        if path.exists() and any(path.samefile(part) for part in recording.paths):
            raise InputError(f"{path} is the recording itself: name another file.")
        if path.exists() and not force:
            raise InputError(f"{path} exists: name another, or replace it with --force.")

    if bids_name is None and to.suffix.lower() not in _WRITERS:
        raise InputError(f"The ending of {to} names no format: use .bdf, .h5 or .csv, or add --bids.")
    if bids_name is not None and (to.is_file() or to.suffix.lower() in _WRITERS):
        raise InputError(f"With --bids, --to names the dataset's folder, not a file such as {to}.")
    if bids_name == "auto":
        bids_name = bids.name_of(recording.metadata)
    check(to if bids_name is None else Path(f"{bids.stem(to, bids_name)}_emg.bdf"))
    folder = next(parent for parent in (to.absolute(), *to.absolute().parents) if parent.is_dir())
    try:
        content = gather(recording, topics, folder)
    except PermissionError:
        raise InputError(f"Cannot write in {folder}: choose a folder of your own.") from None
    with contextlib.ExitStack() as drafts:

        def draft(path: Path) -> Path:
            check(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            files.append(path.absolute())
            return drafts.enter_context(replacing(path))

        if bids_name is None:
            writer = importlib.import_module(f".{_WRITERS[to.suffix.lower()]}", __package__)
            notes: list[str] = writer.write(content, draft(to))
        else:
            notes = bids.write(content, to, bids_name, draft)
    notes += [f"Part {part} of the recording is not in its folder." for part in recording.missing_parts[:5]]
    tracks = content.tracks.values()
    duration_s = max(track.grid.end_s for track in tracks) - content.zero_s
    gaps = sum(len(track.grid.gaps) + len(track.invalid) for track in tracks)
    return Exported(
        files, list(content.tracks), duration_s, len(content.pulses), len(content.events), gaps, notes
    )
