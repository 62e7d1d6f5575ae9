"""Splits a text file into its tables, and parses them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ....protocol.errors import InputError
from ..channels import MAX_CHANNELS
from ..formats.raw import Bytes
from . import cells
from .body import Body
from .header import Header, find_start, trimmed
from .lines import Line, Lines, find_separator, split
from .vendors import GENERIC, Layout, find_layout

MAX_HEADER_LINES = 5000
MAX_TABLES = 1000
_SAMPLE_CHARS = 1 << 21
_BATCH_CHARS = 1 << 19
_BATCH_CELLS = 1 << 18
_REMARKS = re.compile(r"(comment|event|marker|mark|label|note|remark|annotation)s?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")


@dataclass(frozen=True)
class Parsed:
    header: Header
    body: Body
    empty_rows: int


def parse_tables(path: Path) -> Iterator[Parsed]:
    spool = Bytes()
    with path.open("rb") as file:
        lines = Lines(path, file)
        sample = lines.take(MAX_HEADER_LINES, _SAMPLE_CHARS)
        layout = find_layout(sample)
        for count in range(MAX_TABLES + 1):
            if count == MAX_TABLES:
                raise InputError(f"{path} has more than the limit of {MAX_TABLES} tables: export fewer.")
            start, separator = _locate(sample, layout)
            if start == len(sample):
                if count:
                    return
                raise InputError(
                    f"{path} has no rows of numbers in its first {MAX_HEADER_LINES} lines: "
                    "it needs a row per sample and a column per channel."
                )
            lines.put_back(sample[start:])
            yield _parse(lines, sample, start, separator, layout, spool)
            sample = lines.take(MAX_HEADER_LINES, _SAMPLE_CHARS)


def _locate(sample: list[Line], layout: Layout) -> tuple[int, str]:
    if layout is GENERIC:
        separator = find_separator(line.text for line in sample)
        return find_start([split(line.text, separator) for line in sample]), separator
    titled = False
    for index, line in enumerate(sample):
        if titled and re.match(
            r'[\s",;]*(-?\d[\d.,:/Ee+-]*|nan)"?\s*([,;\t]|$| +-?\d)', cells.tidy(line.text)
        ):
            if re.match(r'[\s",;]*-?[\d.,Ee+-]+ (Hz|s)\b', line.text):
                continue
            return index, find_separator([line.text])
        titled |= bool(re.match(layout.last_heading, line.text, re.IGNORECASE))
    return len(sample), ""


def _parse(
    lines: Lines, sample: list[Line], start: int, separator: str, layout: Layout, spool: Bytes
) -> Parsed:
    path = lines.path
    first_rows = _until_next_table(sample[start : start + 50], layout)
    widths = sorted(_width(split(line.text, separator)) for line in first_rows)
    width = widths[len(widths) // 2]
    if width > 2 * MAX_CHANNELS:
        raise InputError(
            f"{path} has {width} columns, more than the limit of {MAX_CHANNELS} channels: "
            "save it with a row per sample."
        )
    above = [line for line in sample[:start] if not re.fullmatch(r'"?sep=."?', line.text)]
    header = layout.read(path, above, separator, width)
    if not any(column.heading for column in header.columns) and widths[-1] > width:
        header = layout.read(path, above, separator, widths[-1])
    body = Body(path, spool, separator, len(header.columns), header.extra_cells)
    recent: list[Line] = []
    while batch := lines.take(max(_BATCH_CELLS // max(body.width, 4), 1), _BATCH_CHARS, pause=True):
        own = _until_next_table(batch, layout)
        lines.put_back(batch[len(own) :])
        ended = len(own) < len(batch)
        if len(recent := [*recent, *own[-2:]][-2:]) > 1 and own and own[-1].number == lines.unfinished:
            before, last = (len(split(line.text, separator)) for line in recent)
            if last < before:
                header.notes.append(f"Line {own.pop().number} is cut short, and is left out.")
        body.add(_without_comments(own, separator, layout))
        if ended:
            break
        lines.feed(body.add_plain, _BATCH_CHARS)
    _set_text_columns_aside(path, header, body)
    if lines.foreign:
        header.notes.append(
            f"Line {lines.foreign} is not UTF-8, so names may be garbled: save the file as UTF-8."
        )
    return Parsed(header, body, lines.empty_inside)


def _until_next_table(lines: list[Line], layout: Layout) -> list[Line]:
    if not layout.next_table:
        return lines
    ends = re.compile(layout.next_table).match
    return lines[: next((index for index, line in enumerate(lines) if ends(line.text)), len(lines))]


def _width(row: list[str]) -> int:
    comment = (index for index, cell in enumerate(row) if index and _COMMENT.match(cell))
    return len(trimmed(row[: next(comment, len(row))]))


def _without_comments(lines: list[Line], separator: str, layout: Layout) -> list[Line]:
    """LabChart ends a row with "#* text" or "#2 text"; other programs give comments lines of their own."""
    if not any("#" in line.text for line in lines):
        return lines
    if layout is GENERIC:
        return [line for line in lines if not _COMMENT.match(line.text)]
    comment = re.compile(rf'{re.escape(separator)}\s*"?#.*')
    return [Line(line.number, comment.sub("", line.text)) if "#" in line.text else line for line in lines]


def _set_text_columns_aside(path: Path, header: Header, body: Body) -> None:
    for index, (number, cell) in sorted(body.first_word.items(), key=lambda item: item[1][0]):
        column = header.columns[index]
        if column.skip:
            continue
        numeric = body.filled[index] >= body.words[index] or index in body.damaged
        if numeric and not _REMARKS.fullmatch(column.name):
            mixed = (
                cells.is_number(cell) and f"; the numbers before it have {body.mark!r} as the decimal mark"
            )
            raise InputError(
                f"Line {number} of {path} has {cell[:40]!r} in column {column.heading[:40] or index + 1!r}, "
                f"which is not a number{mixed or ''}: write a plain number there, or leave the cell empty."
            )
        column.skip = True
        header.notes.append(f"The column {column.heading[:40] or index + 1!r} holds text, and is left out.")
