"""Parses a table's rows once, into a temporary file from which any column streams."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..formats.raw import Bytes
from . import cells
from .lines import SPACES, Line, split


class Body:
    """A `Reader` of the table's columns, once `add` has had all rows."""

    def __init__(self, path: Path, spool: Bytes, separator: str, width: int, extra_cells: bool) -> None:
        self.path, self.separator, self.width = path, separator, width
        self.rows = 0
        self.filled = np.zeros(width, int)
        self.first, self.end = np.zeros(width, int), np.zeros(width, int)
        """Per column, the rows between which it has values."""
        self.words = np.zeros(width, int)
        self.clocks: set[int] = set()
        self.first_word: dict[int, tuple[int, str]] = {}
        self.damaged: set[int] = set()
        """Columns with cells that were meant as numbers and cannot be read."""
        self.mark: str | None = None
        self._marks = r'[."]' if separator == "," else "[.,]"
        self._extra_cells = extra_cells
        self._spool = spool
        # Per batch: its place in the spool, its rows, and which columns have any value.
        self._batches: list[tuple[int, int, NDArray[np.bool_]]] = []

    def add(self, lines: list[Line]) -> None:
        if not lines:
            return
        self._settle_mark(lines)
        values = self._parse_quickly("\n".join(line.text for line in lines))
        if values is None:
            values = np.array([self._parse_row(line) for line in lines])
        self._keep(values)

    def add_plain(self, text: str) -> bool:
        """Takes the lines only if all are rows of plain numbers."""
        if "\n\n" in f"\n{text}\n" or (self.mark is None and re.search(self._marks, text)):
            return False
        values = self._parse_quickly(text)
        if values is None or len(values) <= text.count("\n") or np.isnan(values).all(axis=1).any():
            return False
        self._keep(values)
        return True

    def _keep(self, values: NDArray[np.float64]) -> None:
        present = np.isfinite(values)
        values[~present] = np.nan
        kept = np.asarray(present.any(axis=0))
        self.first = np.where(kept & (self.filled == 0), self.rows + present.argmax(axis=0), self.first)
        self.end = np.where(kept, self.rows + len(values) - present[::-1].argmax(axis=0), self.end)
        self.filled += present.sum(axis=0)
        self.rows += len(values)
        self._batches.append((self._spool.append(values.T[kept].tobytes()), len(values), kept))

    def __call__(self, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        for offset, count, kept in self._batches:
            block, places = np.full((len(rows), count), np.nan), np.cumsum(kept) - 1
            for index, column in enumerate(rows):
                if kept[column]:
                    raw = self._spool.read(offset + 8 * count * int(places[column]), 8 * count)
                    block[index] = np.frombuffer(raw)
            yield block

    def _settle_mark(self, lines: list[Line]) -> None:
        if self.mark or not (marked := [line for line in lines if re.search(self._marks, line.text)]):
            return
        found = (cell for line in marked for cell in split(line.text, self.separator))
        self.mark = cells.decimal_mark(found, self.separator)
        if self.mark == "?":
            raise InputError(
                f"In {self.path}, line {marked[0].number} ({marked[0].text[:40]!r}) has commas that could "
                "mark decimals or thousands: save the file with decimal points and no thousands marks."
            )

    def _parse_quickly(self, text: str) -> NDArray[np.float64] | None:
        """By numpy's parser, which refuses whatever needs a closer look."""
        separator = self.separator
        if self.mark == ",":
            if "." in text or separator == ",":
                return None
            text = text.replace(",", ".")
        for _ in range(2):
            try:
                delimiter = None if separator == SPACES else separator
                values = np.loadtxt(text.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
            except ValueError:
                if separator == SPACES:
                    return None
                text = _fill_empty_cells(text, separator)
                continue
            if values.shape[1] < self.width or not np.isnan(values[:, self.width :]).all():
                return None
            return values[:, : self.width]
        return None

    def _parse_row(self, line: Line) -> list[float]:
        row = split(line.text, self.separator)
        if len(row) > self.width or (self.separator == SPACES and len(row) < self.width):
            comment = next((i for i, cell in enumerate(row[self.width :]) if cell.startswith("#")), len(row))
            surplus = row[self.width :][:comment]
            if len(row) < self.width or (any(surplus) and not self._extra_cells):
                raise InputError(
                    f"Line {line.number} of {self.path} has {len(row)} cells, but the table has "
                    f"{self.width} columns: mend that line, or save the file with another separator."
                )
        values = [np.nan] * self.width
        for column, cell in enumerate(row[: self.width]):
            if not cell:
                continue
            value = cells.parse(cell, self.mark or ".")
            if value is None and (value := cells.parse_clock(cell)) is not None:
                self.clocks.add(column)
            if value is not None:
                values[column] = value
                continue
            self.words[column] += 1
            if self.words[column] == 1:
                self.first_word[column] = (line.number, cell)
                if cells.is_damaged_number(cell):
                    self.damaged.add(column)
        return values


def _fill_empty_cells(text: str, separator: str) -> str:
    text = f"\n{text}\n".replace(f"{separator} ", separator)
    for before, after in ((separator, separator),) * 2 + (("\n", separator), (separator, "\n")):
        text = text.replace(before + after, f"{before}nan{after}")
    return text[1:-1]
