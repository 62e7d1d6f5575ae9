"""Reads the daemon's recordings. Times are seconds on the monotonic clock of the host that recorded."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ...protocol.frames import Frame, decode, decode_json
from ...protocol.topics import PULSE_ROWS, PULSES, Stream
from .grid import Gap, Grid
from .parts import Part, find_parts, read_messages

_EARLY_S = 5.0
PULSE = np.dtype([("t_s", "f8"), ("channel", "i4"), *((name, "f8") for name in PULSE_ROWS[2:])])


@dataclass(frozen=True)
class Samples:
    """All that was recorded of one stream. Lost samples are absent, and invalid ones are NaN."""

    names: tuple[str, ...]
    units: tuple[str, ...]
    rate_hz: float
    t_s: NDArray[np.float64]
    data: NDArray[np.float32]
    """A row per channel."""
    gaps: tuple[Gap, ...]


class Recording:
    """What had been written when it was opened."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts
        self.paths = tuple(part.path for part in parts)
        self.metadata = parts[0].metadata
        """As at the start of the recording; a later calibration is in a `calibrated` event."""

    @property
    def missing_parts(self) -> list[int]:
        present = {part.number for part in self.parts}
        return [number for number in range(1, min(max(present), 100_000)) if number not in present]

    @cached_property
    def streams(self) -> dict[str, Stream]:
        """The rig's sample streams by topic, whether or not any of their frames arrived."""
        try:
            return {
                s["topic"]: Stream(s["topic"], tuple(s["channels"]), tuple(s["units"]), float(s["rate_hz"]))
                for part in self.parts
                for s in part.metadata.get("streams", ())
            }
        except (KeyError, TypeError, ValueError):
            raise InputError(f"The list of streams in the recording {self.paths[0]} is damaged.") from None

    @cached_property
    def start_s(self) -> float:
        """Time zero of exports: when the recording began, or its first sample if that is a little older."""
        began_s = float(self.metadata.get("monotonic_s") or next(self.arrivals(), (0.0,))[0])
        early = itertools.takewhile(lambda item: item[0] < began_s + _EARLY_S, self.arrivals(self.streams))
        times_s = (decode(message).t_s for _, message in itertools.islice(early, 10_000))
        return min((began_s, *(t_s for t_s in times_s if t_s > began_s - _EARLY_S)))

    def arrivals(self, topics: Collection[str] | None = None) -> Iterator[tuple[float, bytes]]:
        """Each wire message with the time at which it reached the recorder."""
        for part in self.parts:
            yield from read_messages(part, [topics] if isinstance(topics, str) else topics)

    def messages(self, topics: Collection[str] | None = None) -> Iterator[bytes]:
        """Wire messages in the order of their arrival."""
        return (message for _, message in self.arrivals(topics))

    def frames(self, topics: Collection[str] | None = None) -> Iterator[Frame]:
        """The frames of the given sample topics, or of all, in the order of their arrival."""
        return map(decode, self.messages(self.streams if topics is None else topics))

    def events(self) -> list[dict[str, Any]]:
        try:
            return [decode_json(message) for message in self.messages("event")]
        except (ValueError, RecursionError):
            raise InputError(f"An event in the recording {self.paths[0]} is damaged.") from None

    def grids(self, topics: Collection[str]) -> dict[str, Grid]:
        """The length, start and gaps of each stream, from one pass over the recording."""
        grids = {topic: Grid(self.streams[topic]) for topic in topics}
        for frame in self.frames(topics):
            grids[frame.topic].place(frame)
        return grids

    def blocks(self, topic: str, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        """Rows of a stream on its grid, with NaN for lost and invalid samples."""
        grid, chosen = Grid(self.streams[topic]), np.array(rows)
        for frame in self.frames(topic):
            end = grid.length
            if lost := grid.place(frame) - end:
                yield np.broadcast_to(np.float32(np.nan), (len(rows), lost))
            yield frame.data[chosen] if frame.valid else frame.data[chosen] * np.nan

    def stream(self, topic: str) -> Samples:
        """A whole stream in memory. For one too large for that, iterate over `frames`."""
        if topic not in self.streams:
            known = ", ".join(self.streams) or "none"
            raise InputError(f"The recording has no stream {topic!r}; its streams are {known}.")
        stream, grid = self.streams[topic], self.grids([topic])[topic]
        t_s = np.empty(grid.recorded)
        data = np.empty((len(stream.channels), grid.recorded), np.float32)
        start = 0
        for frame in self.frames(topic):
            stop = start + frame.data.shape[1]
            t_s[start:stop] = sample_times(frame, stream)
            data[:, start:stop] = frame.data if frame.valid else np.nan
            start = stop
        return Samples(stream.channels, stream.units, stream.rate_hz, t_s, data, tuple(grid.gaps))

    def pulses(self) -> NDArray[np.void]:
        """A row per delivered pulse, by time: `t_s`, `channel`, `current_mA`, `width_us`, `interval_s`."""
        packed = bytearray()
        for frame in self.frames("pulses"):
            rows = np.empty(frame.data.shape[1], PULSE)
            rows["t_s"] = sample_times(frame, PULSES)
            for name, values in zip(PULSE_ROWS[1:], frame.data[1:], strict=False):
                rows[name] = values
            packed += rows.tobytes()
        table = np.frombuffer(packed, PULSE)
        return table[np.argsort(table["t_s"], kind="stable")]

    def approximate_pulses(self) -> NDArray[np.bool_]:
        """For each row of `pulses`, whether it is marked as not being on the EMG's sample clock."""
        frames = [(sample_times(frame, PULSES), frame.approximate) for frame in self.frames("pulses")]
        marks = np.repeat([marked for _, marked in frames], [len(t_s) for t_s, _ in frames]).astype(bool)
        return marks[np.argsort(np.concatenate([[], *(t_s for t_s, _ in frames)]), kind="stable")]


def sample_times(frame: Frame, stream: Stream) -> NDArray[np.float64]:
    if not stream.rate_hz and stream.channels[:1] == ("offset_s",):
        return frame.t_s + frame.data[0].astype(float)
    count = frame.data.shape[1]
    return frame.t_s + np.arange(count) / frame.rate_hz if frame.rate_hz else np.full(count, frame.t_s)


def open_recording(path: str | PathLike[str]) -> Recording:
    """The whole recording, given any of its parts. It may be cut off, or still being written."""
    return Recording(find_parts(Path(path)))
