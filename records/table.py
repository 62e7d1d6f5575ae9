"""Writes tables for spreadsheets, and files that appear whole or not at all."""

import contextlib
import csv
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..protocol.errors import InputError

# What a spreadsheet would run as a formula (OWASP, "CSV Injection"), also in a locale that splits at ";".
_FORMULA = re.compile(r"(^|(?<=[;\t\r\n]))(?=\s*[=+\-@＝＋－＠])")


def as_text(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet could take for a formula."""
    return _FORMULA.sub("'", text)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which becomes `path` only if the block succeeds."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file to write.")
    if path.exists() and (not path.is_file() or path.absolute().parts[1] in ("dev", "proc")):
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")
    try:
        draft.touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Any]) -> int:
    """Write row by row, and return their count.

    An item of `rows` is one row or, much faster, a 2-D array of many. Numbers keep their full precision,
    and NaN and None leave the cell empty.
    """
    count = 0
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        for item in rows:
            if isinstance(item, np.ndarray) and item.ndim == 2:
                step = max(50_000 // max(item.shape[1], 1), 1)
                for start in range(0, len(item), step):
                    lines = [",".join(map(repr, row)) for row in item[start : start + step].tolist()]
                    file.write("\n".join(lines).replace("nan", "" if item.shape[1] > 1 else "nan") + "\n")
                count += len(item)
            else:
                writer.writerow(map(_cell, item))
                count += 1
    return count


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return as_text(value)
    return None if isinstance(value, float | np.floating) and math.isnan(value) else value
