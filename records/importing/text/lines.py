"""The lines of a text file of any size, and what separates their cells."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from ....protocol.errors import InputError

MAX_LINE_CHARS = 1 << 20
SPACES = " "
"""As a separator: any run of white space."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = re.compile(r"[\udc80-\udcff]+")
_BLANK = ' \t\r\n,;|"\0\x1a\xa0'


class Line(NamedTuple):
    number: int
    text: str


class Lines:
    """The lines that hold anything. Those taken for a look ahead can be put back."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        head = file.read(4)
        file.seek(0)
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and 0 in head[:2]:
            encoding = "utf-16-le" if head[0] else "utf-16-be"
        self.path = path
        self.empty_inside = 0
        """Empty rows that had a row of numbers on either side."""
        self.unfinished = 0
        """The number of the last line, if it has no line end."""
        self.foreign = 0
        """The first line whose bytes look like neither UTF-8 nor a Western code page."""
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        self._file = io.TextIOWrapper(file, encoding, errors)
        self._held: deque[Line] = deque()
        self._unread: deque[str] = deque()
        self._number = 0
        self._previous = ""

    def __iter__(self) -> Iterator[Line]:
        return self

    def __next__(self) -> Line:
        return self._held.popleft() if self._held else self._read()

    def feed(self, parse: Callable[[str], bool], chars: int) -> None:
        """Hand on whole stretches of the file for as long as `parse` takes them: single lines cost far more."""
        while not self._held and not self._unread and (text := self._file.read(chars)):
            text += self._file.readline(MAX_LINE_CHARS + 1)
            if text.endswith("\n") and parse(text[:-1]):
                self._number += text.count("\n")
            else:
                self._unread += io.StringIO(text, newline="\n")

    def put_back(self, lines: list[Line]) -> None:
        self._held.extendleft(reversed(lines))

    def take(self, count: int, chars: int, pause: bool = False) -> list[Line]:
        """With `pause` it stops where `feed` can go on."""
        taken = []
        for line in self:
            taken.append(line)
            chars -= len(line.text)
            if len(taken) >= count or chars <= 0 or (pause and not self._held and not self._unread):
                break
        return taken

    def _read(self) -> Line:
        empty = 0
        while text := self._unread.popleft() if self._unread else self._file.readline(MAX_LINE_CHARS + 1):
            self._number = number = self._number + 1
            if not text.strip(_BLANK) or text.startswith("```"):
                empty += 1
                continue
            if "\0" in text:
                raise InputError(
                    f"{self.path} is neither text nor a format that fesd reads (line {number} is binary): "
                    "export it as CSV, EDF, BDF, WAV, NPZ, MAT, HDF5, TDMS or C3D."
                )
            if len(text) > MAX_LINE_CHARS:
                raise InputError(
                    f"Line {number} of {self.path} is longer than the limit of {MAX_LINE_CHARS} characters: "
                    "save it with a row per sample."
                )
            if empty and re.match(r"[-\d]", self._previous) and re.match(r"[-\d]", text):
                self.empty_inside += empty
            self._previous = text
            if not self.foreign and not text.isascii() and any(len(run) > 1 for run in _LEGACY.findall(text)):
                self.foreign = number
            if not text.endswith("\n"):
                self.unfinished = number
            return Line(number, text.rstrip("\n") if text.isascii() else _legible(text.rstrip("\n")))
        raise StopIteration


def _legible(text: str) -> str:
    """Bytes that are not UTF-8 read as Windows-1252, which can only affect names and units."""
    return _LEGACY.sub(
        lambda found: found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"), text
    ).replace("\xa0", " ")


def split(text: str, separator: str) -> list[str]:
    if '"' not in text:
        if separator == SPACES:
            return text.split()
        return [cell.strip() for cell in text.split(separator)]
    if separator == SPACES:
        text = text.strip()
    return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]


def find_separator(texts: Iterable[str]) -> str:
    """From the first lines of a table, most of which are its rows."""
    texts = [text for text in texts if not text.startswith("#")]
    rows = [re.sub(r'"[^"]*"', "0", text) for text in texts if re.search(r"\d", text)][-50:]
    rows = rows[len(rows) // 2 :] or texts[-1:]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row)) for row in rows) > len(rows)

    for separator in ";\t|":
        if most(re.escape(separator)):
            return separator
    if most(r"^\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?( +[-+]?[\d.,]*\d([eE][-+]?\d+)?)+\s*$"):
        return SPACES
    if most(","):
        return ";" if _one_column_with_decimal_commas(texts) else ","
    # A single column has no separator, and a semicolon leaves its decimal commas alone.
    return SPACES if most(r"\d +[-+.]?\d+\.\d") else ";"


def _one_column_with_decimal_commas(texts: list[str]) -> bool:
    number = re.compile(r"\s*-?\d+(,\d+([eE][-+]?\d+)?)?\s*")
    first = next((index for index, text in enumerate(texts) if number.fullmatch(text)), len(texts))
    rows = texts[first:]
    if not rows or not all(map(number.fullmatch, rows)) or (first and "," in texts[first - 1]):
        return False
    # Two columns of whole numbers have no "-0" or "07", and the same count of cells in every row.
    return any(re.search(r"-0,|,0\d", row) or "," not in row for row in rows)
