"""Finds the signals, and their rate, names and units, among the named arrays of NPZ, MAT, HDF5 and TDMS files."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Channel, Reader, SignalFile, check_width, listed, sliced
from ..timing import Timing, find_timing
from ..units import time_scale, unit_in_name

MAX_ARRAYS = 20_000
MAX_DEPTH = 32
MAX_WHOLE_BYTES = 1 << 30
"""Of an array that can only be read at once."""
_SMALL = 1 << 20
_RATE = re.compile(r"(fs|fsamp|srate|sfreq|rate|sampl(e|ing)(rate|freq|frequency))(hz)?")
_PERIOD = re.compile(r"wfincrement|(dt|interval|period)s")
_NAMES = re.compile(r"(ch|chan|channel)?(names|labels|titles)|channels")
_UNITS = re.compile(r"units?|unitstring")


@dataclass(frozen=True)
class Array:
    """Its name is its path in the file, with "/" between the levels."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], NDArray[Any]]
    reader: Callable[[bool], Reader]
    """Takes whether time runs along the first axis."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """Its own first, then those of the groups above it."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def in_memory(values: NDArray[Any]) -> Array:
    def reader(time_first: bool) -> Reader:
        table = values.reshape(len(values), -1).T if time_first else values.reshape(-1, values.shape[-1])
        return sliced(lambda rows, span: table[list(rows), span], *table.shape)

    return Array(values.shape, values.dtype, lambda: values, reader)


def check_whole(path: Path, name: str, size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{name!r} in {path} must be read at once, and its {size / 2**30:.1f} GiB pass the limit of 1 GiB: "
            "save it as a plain two-dimensional array."
        )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", _leaf(name).casefold())


def _texts(value: Any) -> list[str]:
    values = np.ravel(value)
    if values.dtype.kind not in "SUO" or not all(isinstance(item, str | bytes) for item in values):
        return []
    return [(x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip(" \0") for x in values]


class Arrays:
    """With `time_last` the last axis is time, as in an .npz file; otherwise the longer one is."""

    def __init__(self, path: Path, arrays: Mapping[str, Array], time_last: bool = False) -> None:
        self.path, self.arrays, self.time_last = path, arrays, time_last
        self.notes: list[str] = []
        self.rate_assumed = False
        self._side: dict[str, list[str]] = {}
        for name in arrays:
            if self._describes_others(name):
                self._side.setdefault(name.rpartition("/")[0], []).append(name)
        self._timings: dict[tuple[str, int], Timing | None] = {}

    def file(self, file_format: str, key: str | None) -> SignalFile:
        channels: list[Channel] = []
        for name in self._choose(key):
            channels += self._channels(name)
            check_width(self.path, len(channels), ": choose one array with --key")
        loaders = {name: partial(self._load, name) for name in self.arrays}
        notes = tuple(dict.fromkeys(self.notes))
        return SignalFile(self.path, file_format, tuple(channels), notes, loaders, None, self.rate_assumed)

    def _load(self, name: str) -> NDArray[Any]:
        check_whole(self.path, name, self.arrays[name].size * self.arrays[name].dtype.itemsize)
        return self.arrays[name].load()

    def _describes_others(self, name: str) -> bool:
        known = any(pattern.fullmatch(_plain(name)) for pattern in (_RATE, _PERIOD, _NAMES, _UNITS))
        array = self.arrays[name]
        if known and (array.dtype.kind not in "iufb" or array.size <= 4096):
            return True
        return time_scale(_leaf(name)) is not None

    def _is_signal(self, name: str) -> bool:
        array = self.arrays[name]
        flat = self.time_last or sum(length > 1 for length in array.shape) <= 2
        return array.dtype.kind in "iufb" and array.size > 1 and flat

    def _choose(self, key: str | None) -> list[str]:
        signals = [name for name in self.arrays if self._is_signal(name)]
        candidates = [name for name in signals if not self._describes_others(name)]
        if key is not None:
            asked = key.strip("/").casefold()
            spellings = {name: (name.casefold(), name.casefold().replace("/", ".")) for name in signals}
            found = (
                [name for name in signals if name == key]
                or [name for name in signals if asked in spellings[name]]
                or [name for name in signals if spellings[name][0].endswith(f"/{asked}")]
                or [name for name in candidates if f"/{asked}/" in f"/{spellings[name][0]}"]
            )
            if not found:
                raise InputError(f"{self.path} has no signal array {key!r}; it has {listed(candidates)}.")
            return found
        if self.time_last and "emg" in self.arrays:
            if "emg" not in signals:
                raise InputError(f"The array 'emg' in {self.path} must hold real numbers, and more than one.")
            return ["emg"]
        if not candidates:
            raise InputError(f"{self.path} has no array of real numbers; it has {listed(self.arrays)}.")
        # Beside the signals lie lists of events and settings, which their rate does not apply to.
        longest = max(max(self.arrays[name].shape) for name in candidates)
        kept = [
            name
            for name in candidates
            if 10 * max(self.arrays[name].shape) >= longest
            or any(
                _RATE.fullmatch(_plain(a)) or _PERIOD.fullmatch(_plain(a))
                for a in self.arrays[name].attributes
            )
        ]
        if short := [name for name in candidates if name not in set(kept)]:
            self.notes.append(f"The short arrays {listed(short, 5)} are left out; --key reads one.")
        return kept

    def _nearby(self, name: str) -> Iterator[str]:
        """The side arrays of the name's own group, and then of those above it."""
        while name:
            name = name.rpartition("/")[0]
            yield from self._side.get(name, ())

    def _values(self, name: str, pattern: re.Pattern[str]) -> Iterator[Any]:
        yield from (v for key, v in self.arrays[name].attributes.items() if pattern.fullmatch(_plain(key)))
        for other in self._nearby(name):
            if (
                pattern.fullmatch(_plain(other))
                and self.arrays[other].size * self.arrays[other].dtype.itemsize <= _SMALL
            ):
                yield self.arrays[other].load()

    def _per_row(self, name: str, pattern: re.Pattern[str], rows: int, shared: bool) -> list[str]:
        for texts in map(_texts, self._values(name, pattern)):
            if len(texts) == rows or (shared and len(texts) == 1):
                return texts * (rows // len(texts))
        return []

    def _stated_rates(self, name: str, rows: int) -> list[float]:
        for pattern, power in ((_RATE, 1), (_PERIOD, -1)):
            for value in self._values(name, pattern):
                try:
                    numbers = np.ravel(value).astype(float)
                except (TypeError, ValueError):
                    continue
                if len(numbers) in (1, rows):
                    return [float(f"{rate:.12g}") for rate in np.broadcast_to(numbers**power, rows)]
        return []

    def _time_first(self, name: str) -> bool:
        shape = self.arrays[name].shape
        if self.time_last or len(shape) < 2:
            return False
        counts = {len(texts) for texts in map(_texts, self._values(name, _NAMES))}
        if (shape[0] in counts) != (shape[-1] in counts):
            return shape[-1] in counts
        return shape[0] > shape[-1] and shape[0] == max(shape)

    def _channels(self, name: str) -> list[Channel]:
        array, time_first = self.arrays[name], self._time_first(name)
        samples = array.shape[0 if time_first else -1]
        rows = array.size // samples
        turn = f": time must run along the last axis of {name!r}, so save it transposed"
        check_width(self.path, rows, turn if self.time_last else "")
        if self.time_last and rows > max(20 * samples, 256):
            self.notes.append(f"{name!r} reads as {rows} channels of {samples} samples{turn}.")
        group, _, leaf = name.rpartition("/")
        names = self._per_row(name, _NAMES, rows, shared=False)
        # A struct or group per signal calls its array by some common word.
        label = _leaf(group) if group and leaf.casefold() in ("data", "values", "signal", "y") else leaf
        if names or rows > 1:
            group = label
        names = names or ([f"{label}_{row}" for row in range(rows)] if rows > 1 else [label])
        units = self._per_row(name, _UNITS, rows, shared=True) or [unit_in_name(leaf)] * rows
        rates, reader = self._stated_rates(name, rows), array.reader(time_first)
        spread: dict[int, Reader] = {}
        channels = []
        for row in range(rows):
            rate_hz, length, own = rates[row] if rates else None, samples, reader
            timing, scale = (
                (None, 0.0) if len(set(rates)) == 1 else self._timing(name, row, time_first, rate_hz)
            )
            start_s = float(array.attributes.get("start_s", 0.0))
            if timing and scale:
                rate_hz, length = rate_hz or float(f"{timing.rate / scale:.12g}"), timing.samples
                start_s = timing.start * scale
                if len(timing.gap_at):
                    own = spread.setdefault(id(timing), partial(timing.spread, reader))
            channels.append(
                Channel(names[row], rate_hz, units[row], length, own, row, group or label, start_s)
            )
        return channels

    def _timing(
        self, name: str, row: int, time_first: bool, rate_hz: float | None
    ) -> tuple[Timing | None, float]:
        """From an array of times for all rows, or as in a Delsys MAT file one with a row per channel."""
        samples = self.arrays[name].shape[0 if time_first else -1]
        for other in self._nearby(name):
            times, scale = self.arrays[other], time_scale(_leaf(other))
            if scale is None or other == name or times.dtype.kind not in "iuf":
                continue
            if times.size == samples == max(times.shape):
                own, first = 0, len(times.shape) > 1 and times.shape[0] > 1
            elif times.shape == self.arrays[name].shape:
                own, first = row, time_first
            else:
                continue
            if (other, own) not in self._timings:
                blocks = partial(times.reader(first), [own])
                self._timings[other, own] = find_timing(lambda: (b[0].astype(float) for b in blocks()))  # noqa: B023
            timing = self._timings[other, own]
            if timing is None:
                self.notes.append(f"The times in {other!r} do not rise evenly, so they give no rate.")
            elif not scale:
                scale, note = timing.find_unit(rate_hz, repr(other))
                self.rate_assumed |= bool(note)
                self.notes += [note] if note else []
            return timing, scale
        return None, 0.0
