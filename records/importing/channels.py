"""What every format's reader returns: channels that are read in blocks, and a choice among them."""

import fnmatch
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError

MAX_CHANNELS = 4096
MAX_RATE_HZ = 1e7
MAX_SAMPLES = 10**10
BLOCK_VALUES = 1 << 19
STREAM = re.compile(r"[a-z][a-z0-9_-]*")
"""In recordings and their exports, a channel is called "stream: name"."""

Reader = Callable[[Sequence[int]], Iterator[NDArray[Any]]]
"""Gives the asked rows of one table from its start, in blocks of any length, shaped (rows, samples)."""


@dataclass(frozen=True)
class Channel:
    name: str
    rate_hz: float | None
    """None where the file does not say."""
    unit: str
    """Empty where the file does not say."""
    samples: int
    """From the first to the last; those missing between them read as NaN."""
    reader: Reader = field(repr=False, compare=False)
    row: int = 0
    group: str = ""
    """The stream, array or device that it belongs to."""
    start_s: float = 0.0


def reblock(blocks: Iterable[NDArray[Any]], rows: int, samples: int, size: int) -> Iterator[NDArray[Any]]:
    """Exactly `samples` columns in blocks of `size`, with NaN once `blocks` run out."""
    source, rest = iter(blocks), np.empty((rows, 0))
    for start in range(0, samples, size):
        block, filled = np.empty((rows, min(size, samples - start))), 0
        while filled < block.shape[1]:
            if not rest.shape[1]:
                rest = next(source, None)
                if rest is None:
                    rest = np.broadcast_to(np.nan, (rows, samples))
            taken = min(rest.shape[1], block.shape[1] - filled)
            block[:, filled : filled + taken] = rest[:, :taken]
            rest, filled = rest[:, taken:], filled + taken
        yield block


def sliced(read: Callable[[Sequence[int], slice], NDArray[Any]], channels: int, samples: int) -> Reader:
    """A `Reader` from a function that reads any span of a table."""
    step = max(BLOCK_VALUES // channels, 1)
    return lambda rows: (read(rows, slice(at, min(at + step, samples))) for at in range(0, samples, step))


def read_span(reader: Reader, first: int, stop: int, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
    at = 0
    for block in reader(rows):
        yield block[:, max(first - at, 0) : stop - at]
        at += block.shape[1]
        if at >= stop:
            return


def read_blocks(channels: Sequence[Channel], samples: int, size: int) -> Iterator[NDArray[np.float64]]:
    tables: dict[int, list[int]] = {}
    for index, channel in enumerate(channels):
        tables.setdefault(id(channel.reader), []).append(index)
    streams = [
        reblock(channels[own[0]].reader([channels[index].row for index in own]), len(own), samples, size)
        for own in tables.values()
    ]
    if len(streams) == 1:
        return streams[0]
    order = np.argsort(list(itertools.chain(*tables.values())))
    return (np.concatenate(pieces)[order] for pieces in zip(*streams, strict=True))


@dataclass(frozen=True)
class Signals:
    """Channels of one rate. Values are float64 in the file's units; a missing sample is NaN."""

    channels: tuple[Channel, ...]
    rate_hz: float
    samples: int
    notes: tuple[str, ...] = ()
    """What the user should know about the file and this choice of channels."""

    @property
    def names(self) -> tuple[str, ...]:
        """Without "emg: " or the like, where all are of that one stream."""
        groups = {channel.group for channel in self.channels}
        prefix = f"{group}: " if STREAM.fullmatch(group := groups.pop()) and not groups else ""
        return tuple(channel.name.removeprefix(prefix) for channel in self.channels)

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(channel.unit for channel in self.channels)

    @property
    def start_s(self) -> float:
        """The first sample's time in the file."""
        return self.channels[0].start_s

    def blocks(self, n: int | None = None) -> Iterator[NDArray[np.float64]]:
        """Arrays shaped (channels, n), the last one shorter. Each call starts from the beginning."""
        return read_blocks(self.channels, self.samples, n or max(BLOCK_VALUES // len(self.channels), 1))

    def read(self) -> NDArray[np.float64]:
        """Everything at once, shaped (channels, samples)."""
        return next(self.blocks(self.samples))


@dataclass(frozen=True)
class SignalFile:
    path: Path
    format: str
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    arrays: Mapping[str, Callable[[], NDArray[Any]]] = field(default_factory=dict, repr=False)
    """Loaders of the named arrays of an NPZ, MAT or HDF5 file."""
    pulses: Callable[[Channel], NDArray[np.void]] | None = field(default=None, repr=False)
    """Where the file logs pulses: their table, with `t_s` counted from the given channel's first sample."""
    rate_assumed: bool = False
    """The rate rests on times that name no unit, so that the user's word overrides it."""

    def array(self, name: str) -> NDArray[Any] | None:
        """A whole array in its own shape, such as `t_ms` or `stim_s`; None if the file has no such."""
        return self.arrays[name]() if name in self.arrays else None

    def select(self, names: Sequence[str] | None = None, *, prefer: str = "emg") -> Signals:
        """Channels by name, number from 0, range such as 0-7, pattern such as EMG*, or group.

        By default: the group called `prefer`, or else every channel that shares the rate of the first one
        with `prefer` in its name, or else those of the highest rate.
        """
        notes = list(self.notes)
        chosen = [c for name in names for c in self._find(name)] if names else self._default(prefer, notes)
        first = chosen[0]
        for channel in chosen:
            if not channel.samples:
                raise InputError(f"The channel {channel.name!r} of {self.path} has no samples.")
            if channel.rate_hz is None:
                why = "".join(f" {note}" for note in self.notes if note.startswith("The times"))
                raise InputError(
                    f"{self.path} states no sample rate for {channel.name!r}: give it in Hz with --rate.{why}"
                )
            if not _in_step(first, channel):
                raise InputError(
                    f"{first.name!r} ({first.rate_hz:g} Hz from {first.start_s:g} s) and {channel.name!r} "
                    f"({channel.rate_hz:g} Hz from {channel.start_s:g} s) are not sampled together: "
                    "choose channels of one rate with --channel."
                )
        shortest, longest = (pick(channel.samples for channel in chosen) for pick in (min, max))
        # Exports often end a few samples apart; a channel that ends much sooner must not cut the others.
        samples = shortest if shortest >= 0.99 * longest else longest
        if samples < longest:
            notes.append(
                f"The last {longest - samples} samples are left out, since not all channels have them."
            )
        return Signals(tuple(chosen), first.rate_hz or 0.0, samples, tuple(notes))

    def _default(self, prefer: str, notes: list[str]) -> list[Channel]:
        filled = [channel for channel in self.channels if channel.samples]
        if not filled:
            raise InputError(f"{self.path} holds no samples.")
        pool = [channel for channel in filled if channel.group.casefold() == prefer] or filled
        named = (channel for channel in pool if prefer in channel.name.casefold())
        lead = next(named, None) or max(pool, key=lambda channel: channel.rate_hz or 0.0)
        chosen = [channel for channel in pool if _in_step(lead, channel)]
        if len(chosen) < len(pool):
            notes.append(
                f"Using the {len(chosen)} of {len(pool)} channels that are sampled with {lead.name!r}; "
                "--channel chooses others."
            )
        return chosen

    def _find(self, name: str) -> list[Channel]:
        folded = name.strip().casefold()
        low, dash, high = folded.partition("-")
        numbered = len(folded) < 20 and low.isdecimal() and (high.isdecimal() or not dash)
        in_range = numbered and int(high or low) < len(self.channels)
        found = (
            [c for c in self.channels if c.name == name]
            or [c for c in self.channels if c.name.casefold() == folded]
            or [c for c in self.channels if folded and c.group.casefold() == folded]
            or (list(self.channels[int(low) : int(high or low) + 1]) if in_range else [])
            or [c for c in self.channels if c.name.casefold().endswith(f": {folded}")]
            or [c for c in self.channels if fnmatch.fnmatchcase(c.name.casefold(), folded)]
        )
        if found:
            return found
        if "," in name.strip(","):
            return [channel for piece in name.split(",") if piece for channel in self._find(piece)]
        raise InputError(
            f"{self.path} has no channel {name!r}; it has {listed(c.name for c in self.channels)}."
        )


def _in_step(a: Channel, b: Channel) -> bool:
    if a.rate_hz is None or b.rate_hz is None:
        return a.rate_hz == b.rate_hz
    return abs(a.rate_hz / b.rate_hz - 1) < 1e-6 and abs(a.start_s - b.start_s) * a.rate_hz < 1


def listed(names: Iterable[str], limit: int = 12) -> str:
    shown = [repr(name[:60]) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return (", ".join(shown[:limit]) or "none") + more


def check_width(path: Path, channels: int, hint: str = "") -> None:
    if channels > MAX_CHANNELS:
        raise InputError(f"{path} has {channels} channels, more than the limit of {MAX_CHANNELS}{hint}.")
