"""CSV and other text, with one table or several."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import SignalFile, listed
from ..text.columns import Columns
from ..text.tables import Parsed, parse_tables


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]
    """Without a unit in brackets; empty where the file has no header."""
    units: tuple[str, ...]
    values: NDArray[np.float64]
    """Shaped (rows, columns), with NaN for an empty cell."""


def read_table(path: Path, max_bytes: int) -> Table:
    """The numeric columns of a small file, its times among them."""
    try:
        if not path.is_file() and path.stat():
            raise InputError(f"{path} is not a regular file: name a file on disk.")
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is larger than the limit of {max_bytes // 1024} KiB.")
        table = next(parse_tables(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    kept = {index: column for index, column in enumerate(table.header.columns) if not column.skip}
    units = ("s" if index in table.body.clocks else column.unit for index, column in kept.items())
    values = np.concatenate(list(table.body(list(kept))), axis=1).T
    return Table(tuple(column.name for column in kept.values()), tuple(units), values)


def read(path: Path, key: str | None) -> SignalFile:
    tables = list(parse_tables(path))
    titles = [
        f"block {number}" if table.header.title == "block" else table.header.title
        for number, table in enumerate(tables, 1)
    ]
    if key is not None:
        chosen = [i for i, title in enumerate(titles) if title and key.casefold() == title.casefold()]
        if not chosen:
            hint = f"its tables are {listed(titles)}" if all(titles) else "choose columns with --channel"
            raise InputError(f"{path} has no table {key!r} for --key: {hint}.")
        tables, titles = [tables[i] for i in chosen], [titles[i] for i in chosen]
    files = [Columns(path, table).file() for table in tables]
    notes = tuple(dict.fromkeys(note for file in files for note in file.notes))
    if len(tables) > 1 and all(table.header.columns == tables[0].header.columns for table in tables):
        return _joined(files[0], tables, titles, notes)
    channels = tuple(
        replace(channel, group=channel.group or title if len(files) > 1 else channel.group)
        for file, title in zip(files, titles, strict=True)
        for channel in file.channels
    )
    return replace(files[0], channels=channels, notes=notes)


def _joined(first: SignalFile, tables: list[Parsed], titles: list[str], notes: tuple[str, ...]) -> SignalFile:
    def reader(rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        return (block for table in tables for block in table.body(rows))

    samples = sum(table.body.rows for table in tables)
    note = (
        f"The file's {len(tables)} blocks are joined end to end, without the time between them; "
        f"--key {titles[0]!r} reads one."
    )
    channels = tuple(replace(channel, reader=reader, samples=samples) for channel in first.channels)
    return replace(first, channels=channels, notes=(*notes, note))
