"""Turns the columns of a table into channels, and its times into their rates."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Channel, Reader, SignalFile
from ..timing import Timing, find_timing
from ..units import time_scale
from .body import Body
from .header import Column
from .tables import Parsed

_COUNTER = re.compile(
    r"(sample|frame|row|index|idx|nseq|n|#|no\.?|unnamed: 0|)s?[ _]?(#|n[or]\.?|number|index)?"
)


class Columns:
    """Decides which columns of a table are times, counters and signals."""

    def __init__(self, path: Path, table: Parsed) -> None:
        self.path, self.table, self.body = path, table, table.body
        self.notes = list(table.header.notes)
        self.rate_assumed = False
        self.clocks: dict[int, float] = {}
        """Time columns, with their seconds per unit, or 0 where that is not stated."""
        self.signals: dict[int, Column] = {}
        self._patterns: dict[int, bytes] = {}
        self._placed: dict[tuple[int, bytes], tuple[Timing | None, Reader]] = {}
        for index, column in enumerate(table.header.columns):
            if column.skip or not (column.name or self.body.filled[index]) or self._is_counter(index, column):
                continue
            if (scale := self._time_scale(index, column)) is not None:
                self.clocks[index] = scale
            else:
                self.signals[index] = column

    def file(self) -> SignalFile:
        if not self.signals:
            raise InputError(f"{self.path} has no column of signal values: it needs one per channel.")
        if self.table.empty_rows and not self.clocks:
            self.notes.append(
                f"{self.table.empty_rows} empty rows between the values are not taken for samples."
            )
        clocks = {index: self._clock_of(index) for index in self.signals}
        leads: dict[int | None, int] = {}
        for index in sorted(self.signals, key=lambda index: -self.body.filled[index]):
            leads.setdefault(clocks[index], index)
        channels = tuple(
            self._channel(index, column, clocks[index], leads[clocks[index]], number)
            for number, (index, column) in enumerate(self.signals.items())
        )
        notes = tuple(dict.fromkeys(self.notes))
        return SignalFile(
            self.path, self.table.header.format, channels, notes, rate_assumed=self.rate_assumed
        )

    def _first_values(self, index: int) -> NDArray[np.float64]:
        values = next(self.body([index]))[0]
        return values[np.isfinite(values)]

    def _is_counter(self, index: int, column: Column) -> bool:
        if column.unit or self.body.width < 2 or not _COUNTER.fullmatch(column.name.casefold()):
            return False
        values = self._first_values(index)
        return (bool(column.name) or index == 0) and len(values) > 2 and bool((np.diff(values) == 1).all())

    def _time_scale(self, index: int, column: Column) -> float | None:
        if index in self.body.clocks:
            return 1.0
        scale = time_scale(column.name, column.unit)
        if scale is None and (column.name or index or self.body.width < 2):
            return None
        if scale or len(column.name) > 1:
            return scale
        # "T" may be a temperature, and an unnamed first column anything.
        steps = np.diff(self._first_values(index))
        if len(steps) < 2 or not (steps > 0).all():
            return None
        if not column.name and np.percentile(steps, 90) > 1.3 * steps.min():
            return None
        if not column.name:
            self.notes.append("The first column rises evenly, so it is taken for the time.")
        return 0.0

    def _clock_of(self, index: int) -> int | None:
        """The nearest time column on the left, else on the right; of neighbouring ones, that with a unit."""
        usable = [clock for clock in self.clocks if self.body.filled[clock]]
        nearest = max((clock for clock in usable if clock < index), default=min(usable, default=None))
        if nearest is None:
            return None
        if usable[0] > min(self.signals) and usable[-1] > max(self.signals):
            # In this table each time column follows its signals.
            nearest = min(clock for clock in usable if clock > index)
        run = [c for c in usable if not any(min(c, nearest) < s < max(c, nearest) for s in self.signals)]
        return min(run, key=lambda c: (not self.clocks[c], c in self.body.clocks, abs(c - nearest)))

    def _channel(self, index: int, column: Column, clock: int | None, lead: int, number: int) -> Channel:
        body = self.body
        samples = min(int(body.end[index]), column.max_samples or body.rows)
        name = column.name or f"column_{number}"
        channel = Channel(name, column.rate_hz, column.unit, samples, body, index, column.group)
        if clock is None or not samples:
            return channel
        timing, reader = self._place(clock, index, lead)
        heading = self.table.header.columns[clock].heading[:40] or "1"
        if timing is None:
            if column.rate_hz is None and body.filled[index] > 1 and index == lead:
                self.notes.append(
                    f"The times in column {heading!r} do not rise evenly, so they give no rate."
                )
            if 2 * body.filled[index] > samples:
                return channel
            return replace(channel, samples=int(body.filled[index]), reader=reader)
        if timeless := self._count_outside(index, clock) if body.filled[clock] < body.rows else 0:
            self.notes.append(f"{timeless} rows have no time in column {heading!r}, and are left out.")
        if not (scale := self.clocks[clock]):
            scale, note = timing.find_unit(column.rate_hz, f"column {heading!r}")
            self.rate_assumed |= bool(note)
            self.notes += [note] if note else []
        rate_hz = float(f"{timing.rate / scale:.12g}") if scale else column.rate_hz
        if column.rate_hz and rate_hz and abs(rate_hz / column.rate_hz - 1) < 0.01:
            rate_hz = column.rate_hz
        elif column.rate_hz:
            self.notes.append(f"The header gives {column.rate_hz:g} Hz, but the times give {rate_hz:g} Hz.")
        samples = min(int(body.end[index]), timing.samples) if reader is body else timing.samples
        return replace(channel, rate_hz=rate_hz, samples=samples, reader=reader, start_s=timing.start * scale)

    def _place(self, clock: int, index: int, lead: int) -> tuple[Timing | None, Reader]:
        """A channel shares the rows of the fullest one, `lead`, unless it has a rate or rows of its own."""
        body = self.body
        every_row = self._timed(clock, clock)
        if body.filled[index] == body.end[index] and body.filled[lead] == body.filled[clock]:
            return every_row
        leading, own = self._timed(clock, lead), self._timed(clock, index)
        shared = every_row
        if leading[0] and not (every_row[0] and _same_grid(every_row[0], leading[0])):
            shared = leading
            if self._count_outside(index, lead):
                return own
        if shared[0] is None or (own[0] and own[0].rate < 0.9 * shared[0].rate):
            return own
        return shared

    def _count_outside(self, index: int, other: int) -> int:
        return sum(int((np.isfinite(a) & np.isnan(b)).sum()) for a, b in self.body([index, other]))

    def _timed(self, clock: int, column: int) -> tuple[Timing | None, Reader]:
        """The timing of the rows in which `column` has a value, and a reader that follows it."""
        body = self.body
        if column not in self._patterns:
            pattern = hashlib.blake2b()
            for block in body([column]):
                pattern.update(np.packbits(np.isnan(block)).tobytes())
            self._patterns[column] = pattern.digest()
        key = (clock, self._patterns[column])
        if key not in self._placed:
            kept = partial(_rows_with, body, [clock, column])
            timing = find_timing(lambda: (block[0] for block in kept([clock])))
            unbroken = all(body.filled[own] == body.end[own] for own in (clock, column))
            if timing and len(timing.gap_at):
                self._placed[key] = (timing, partial(timing.spread, kept))
            else:
                self._placed[key] = (timing, body if unbroken else kept)
        return self._placed[key]


def _same_grid(a: Timing, b: Timing) -> bool:
    return abs((a.end - a.start) / b.step - (a.samples - 1)) < 0.5


def _rows_with(body: Body, columns: list[int], rows: Sequence[int]) -> Iterator[NDArray[Any]]:
    for block in body([*columns, *rows]):
        yield block[len(columns) :, np.isfinite(block[: len(columns)]).all(axis=0)]
