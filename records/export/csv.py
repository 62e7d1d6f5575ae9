"""One CSV table: a row per instant at which anything was sampled, with the other cells empty."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.topics import PULSES
from ..table import as_text
from .content import Content, Track

SPREADSHEET_ROWS = 1_048_576
_CELLS = 1 << 17
Piece = tuple[NDArray[np.float64], list[str]]
"""Times, and for each the cells of one stream, already joined."""


class _Columns:
    """The columns of one stream, handed out in order of time."""

    def __init__(self, headings: list[str], pieces: Iterator[Piece]) -> None:
        self.headings, self._pieces = headings, pieces
        self.t_us, self._lines = np.empty(0, np.int64), []
        self._last_us = np.iinfo(np.int64).min // 2

    def refill(self) -> bool:
        while not len(self.t_us) and (piece := next(self._pieces, None)):
            t_s, self._lines = piece
            # No two of a stream's rows may share a microsecond, or change places.
            order = np.arange(1, len(t_s) + 1)
            t_us = np.maximum(np.round(t_s * 1e6).astype(np.int64) - order, self._last_us)
            self.t_us = np.maximum.accumulate(t_us) + order
            self._last_us = self.t_us.max(initial=self._last_us)
        return bool(len(self.t_us))

    def take(self, rows_us: NDArray[np.int64]) -> list[str]:
        count = int(np.searchsorted(self.t_us, rows_us[-1], side="right"))
        lines = ["," * (len(self.headings) - 1)] * len(rows_us)
        for row, line in zip(np.searchsorted(rows_us, self.t_us[:count]).tolist(), self._lines, strict=False):
            lines[row] = line
        self.t_us, self._lines = self.t_us[count:], self._lines[count:]
        return lines


def write(content: Content, path: Path) -> list[str]:
    width = sum(len(track.peaks) for track in content.tracks.values()) + 6
    step = max(_CELLS // width, 16)
    tables = [
        _Columns(_headings(topic, track.stream.channels, track.stream.units), _samples(track, step))
        for topic, track in content.tracks.items()
    ]
    remarks = content.remarks
    events = (np.array([remark.t_s for remark in remarks]), [_quoted(remark.line) for remark in remarks])
    tables.append(_Columns(_headings("pulse", PULSES.channels[1:], PULSES.units[1:]), _pulses(content, step)))
    tables.append(_Columns(["event"], iter([events])))
    count = 1
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(["t_s", *(_quoted(name) for table in tables for name in table.headings)]) + "\n")
        while live := [table for table in tables if table.refill()]:
            rows_us = np.unique(np.concatenate([table.t_us for table in live]))
            rows_us = rows_us[rows_us <= min(table.t_us[-1] for table in live)]
            times = [f"{t_s:.6f}" for t_s in (rows_us / 1e6).tolist()]
            rows = zip(times, *(table.take(rows_us) for table in tables), strict=True)
            file.write("\n".join(map(",".join, rows)) + "\n")
            count += len(rows_us)
    if count > SPREADSHEET_ROWS:
        return [f"The table has {count:,} rows, more than a spreadsheet opens; --stream picks fewer streams."]
    return []


def _headings(topic: str, names: tuple[str, ...], units: tuple[str, ...]) -> list[str]:
    return [
        f"{topic}: {name}" + (f" ({unit})" if unit else "") for name, unit in zip(names, units, strict=True)
    ]


def _quoted(text: str) -> str:
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if any(char in text for char in '",;\t\r\n') else text


def number_lines(values: NDArray[Any], separator: str, missing: str) -> list[str]:
    """With the fewest digits that give each float32 back."""
    values = values.astype(np.float32)
    cells = np.where(np.isfinite(values), values.astype(str), missing)
    return list(map(separator.join, cells.tolist()))


def _samples(track: Track, step: int) -> Iterator[Piece]:
    # Events, such as the discharges of several units, need not be published in order of time.
    order = None
    if not track.stream.rate_hz:
        order = np.concatenate([rows["t_s"].copy() for rows in track.blocks()]).argsort(kind="stable")
    for start in range(0, track.length, step):
        if order is None:
            rows = track.read(start, min(start + step, track.length))
        else:
            own = order[start : start + step]
            rows = track.read(int(own.min()), int(own.max()) + 1)[own - own.min()]
        rows = rows[np.isfinite(rows["data"]).any(axis=1)]
        yield rows["t_s"], number_lines(rows["data"], ",", "")


def _pulses(content: Content, step: int) -> Iterator[Piece]:
    for start in range(0, len(content.pulses), step):
        rows = content.pulses[start : start + step]
        lines = number_lines(np.column_stack([rows[name] for name in PULSES.channels[2:]]), ",", "")
        yield rows["t_s"], [f"{channel},{line}" for channel, line in zip(rows["channel"], lines, strict=True)]
