"""Cells as numbers, whichever way a locale writes them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?", "."))
_BROKEN = re.compile(r"#[a-z/0]+[!?]|#n/a|[-+]?inf(inity)?")
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_CLOCK = re.compile(r"(-?)(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)", re.ASCII)
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[t ]\d\d:\d\d:\d\d.*", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, other in ((".", ","), (",", "."))
}
_DAMAGED = re.compile(r"[^\d:]{0,12}\d+[.,]\d+(e[-+]?\d+)?\D{0,6}")


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return cell.lower()


def is_missing(cell: str) -> bool:
    cell = tidy(cell)
    return cell in MISSING or bool(_BROKEN.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Under either decimal mark; a time of day counts."""
    cell = tidy(cell)
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell) or _STAMP.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_damaged_number(cell: str) -> bool:
    """Such as "1.5 mV" or "(0.3)"."""
    return len(cell) < 40 and bool(_DAMAGED.fullmatch(tidy(cell)))


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """None if no cell has a mark, and "?" if all that do look like 1,234."""
    unsure = ""
    for cell in map(tidy, cells):
        if not _NUMBER.fullmatch(cell) or (place := max(cell.rfind("."), cell.rfind(","))) < 0:
            continue
        mark = cell[place]
        other = "," if mark == "." else "."
        if cell.count(mark) > 1:
            if _GROUPED[other].fullmatch(cell):
                return other
        elif other in cell or not _GROUPED[other].fullmatch(cell):
            return mark
        else:
            unsure += mark
    if "," not in unsure:
        return "." if unsure else None
    # Spreadsheets write semicolons just where the comma is the decimal mark.
    return "," if separator == ";" and "." not in unsure else "?"


def parse(cell: str, mark: str) -> float | None:
    """NaN for a missing value, and None for what is no number."""
    cell = tidy(cell)
    if cell in MISSING or _BROKEN.fullmatch(cell):
        return math.nan
    if not _NUMBER.fullmatch(cell):
        return None
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    try:
        return None if other in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def parse_clock(cell: str) -> float | None:
    """Seconds, from [h:]mm:ss.f or an ISO 8601 date and time."""
    if found := _CLOCK.fullmatch(cell):
        sign, hours, minutes, seconds = found.groups()
        total = 3600 * float(hours or 0) + 60 * float(minutes) + float(seconds.replace(",", "."))
        return -total if sign else total
    try:
        stamp = datetime.fromisoformat(cell) if _STAMP.fullmatch(cell.lower()) else None
    except ValueError:
        return None
    return stamp and (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp()
