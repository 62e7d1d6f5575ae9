"""What an export holds: the streams, unpacked so that any span can be read, and the pulses and events."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ...protocol.frames import Frame
from ..importing.channels import BLOCK_VALUES, listed
from ..importing.formats.raw import Bytes
from ..recording.grid import Gap, Grid
from ..recording.reader import Recording, sample_times

MAX_TEXT_CHARS = 2000


class Remark(NamedTuple):
    """An event, or a stretch without valid samples."""

    t_s: float
    duration_s: float
    name: str
    text: str

    @property
    def line(self) -> str:
        text = re.sub(
            r"[\0-\x1f\x7f\x85\u2028\u2029]+", " ", f"{self.name}: {self.text}" if self.text else self.name
        )
        return text.encode(errors="replace").decode()[:MAX_TEXT_CHARS]


class Track:
    """One stream on its grid, in a temporary file, with NaN for lost and invalid samples."""

    def __init__(self, grid: Grid, zero_s: float, folder: Path) -> None:
        self.grid, self.stream, self.length = grid, grid.stream, grid.length
        self.peaks = np.zeros(len(self.stream.channels))
        self.invalid: list[Gap] = []
        self.row = np.dtype([("t_s", "<f8"), ("data", "<f4", (len(self.peaks),))])
        self.spool = Bytes(folder=folder)
        self._zero_s, self._placed, self._was_valid = zero_s, Grid(self.stream), True

    def add(self, frame: Frame) -> None:
        end, end_s = self._placed.length, self._placed.end_s
        lost, count = self._placed.place(frame) - end, frame.data.shape[1]
        for start in range(0, lost, self.step):
            self._append(end_s + np.arange(start, min(start + self.step, lost)) / self.stream.rate_hz, np.nan)
        if frame.valid:
            finite = np.isfinite(frame.data)
            self.peaks = np.maximum(self.peaks, np.abs(frame.data).max(axis=1, initial=0, where=finite))
        else:
            t_s, _, before = (frame.t_s, 0, 0) if self._was_valid else self.invalid.pop()
            self.invalid.append(Gap(t_s, self._placed.end_s - t_s, before + count))
        self._was_valid = frame.valid
        self._append(sample_times(frame, self.stream), frame.data.T if frame.valid else np.nan)

    @property
    def step(self) -> int:
        return max(BLOCK_VALUES // (4 * len(self.peaks) + 8), 1)

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """Rows of `t_s` and `data`."""
        size = self.row.itemsize
        return np.frombuffer(self.spool.read(start * size, (stop - start) * size), self.row)

    def blocks(self) -> Iterator[NDArray[np.void]]:
        return (self.read(at, min(at + self.step, self.length)) for at in range(0, self.length, self.step))

    def _append(self, t_s: NDArray[np.float64], data: Any) -> None:
        rows = np.empty(len(t_s), self.row)
        rows["t_s"], rows["data"] = t_s - self._zero_s, data
        self.spool.append(rows.tobytes())


@dataclass(frozen=True)
class Content:
    tracks: dict[str, Track]
    pulses: NDArray[np.void]
    events: list[dict[str, Any]]
    metadata: dict[str, Any]
    zero_s: float
    """Time zero on the recording's monotonic clock."""

    @property
    def started(self) -> datetime:
        """Time zero, in local time."""
        wall_s = (
            self.metadata.get("wall_s", 0.0) + self.zero_s - self.metadata.get("monotonic_s", self.zero_s)
        )
        return datetime.fromtimestamp(wall_s).astimezone()

    @property
    def stimulated(self) -> list[str]:
        """The names of the rig's channels, which a pulse's `channel` counts."""
        names = [str(channel["name"]) for channel in self.metadata.get("rig", {}).get("channels", ())]
        return names + [
            str(number) for number in range(len(names), self.pulses["channel"].max(initial=-1) + 1)
        ]

    @property
    def remarks(self) -> list[Remark]:
        found = [Remark(e["t_s"] - self.zero_s, 0.0, e["event"], describe(e)) for e in self.events]
        for topic, track in self.tracks.items():
            for gaps, how in ((track.grid.gaps, "lost"), (track.invalid, "invalid")):
                found += [
                    Remark(
                        gap.t_s - self.zero_s, gap.duration_s, "gap", f"{topic}, {gap.samples} samples {how}"
                    )
                    for gap in gaps
                ]
        return sorted(found, key=lambda remark: remark.t_s)


def describe(event: dict[str, Any]) -> str:
    """Its fields in a line, but for calibrations and results, which only HDF5 has room for."""
    shown = {
        k: v for k, v in event.items() if k not in ("version", "seq", "t_s", "event", "calibration", "result")
    }
    texts = {k: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for k, v in shown.items()}
    if len(texts) == 1:
        return next(iter(texts.values()))
    return ", ".join(f"{key} {text}" for key, text in texts.items() if shown[key] not in (None, ""))


def gather(recording: Recording, topics: Sequence[str] | None, folder: Path) -> Content:
    """`folder` takes temporary files of about the recording's size."""
    known = [topic for topic in recording.streams if topic != "pulses"]
    for topic in topics or ():
        if topic not in recording.streams:
            raise InputError(f"The recording has no stream {topic!r}; it has {listed(known, 30)}.")
    grids = recording.grids([topic for topic in known if not topics or topic in topics])
    zero_s = recording.start_s
    tracks = {
        topic: Track(grid, zero_s, folder)
        for topic, grid in grids.items()
        if grid.length and grid.stream.channels
    }
    if not tracks:
        raise InputError(
            f"The recording {recording.paths[0]} holds no samples{' of those streams' * bool(topics)}."
        )
    next(iter(tracks.values())).spool.reserve(sum(t.length * t.row.itemsize for t in tracks.values()))
    for frame in recording.frames(tracks):
        tracks[frame.topic].add(frame)
    pulses = recording.pulses()
    pulses["t_s"] -= zero_s
    return Content(tracks, pulses, recording.events(), recording.metadata, zero_s)
