"""Finds where a table's rows begin, and reads its columns' names, units and rates from the lines above."""

import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ....protocol.errors import InputError
from ..channels import STREAM
from ..units import is_unit, unit_in_name
from . import cells
from .lines import SPACES, Line, split

_LOOK_AHEAD = 12
_RATE = re.compile(r"(-?[\d.,]+(?:e[-+]?\d+)?) ?(k?)hz", re.IGNORECASE)
_STATED_RATE = re.compile(
    r"(?:\bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|\bfs|\bsrate|^\W*rate)(?:_hz)?\s*(?:[(\[](k?)hz[)\]])?"
    r"[\s\":=,;]+(\d[\d.,]*(?:e[-+]?\d+)?)\s*(k?)",
    re.IGNORECASE,
)


@dataclass
class Column:
    name: str = ""
    unit: str = ""
    rate_hz: float | None = None
    group: str = ""
    heading: str = ""
    """The cell as it stands in the file."""
    skip: bool = False
    """It counts rows or frames, and is no signal."""
    max_samples: int | None = None


@dataclass
class Header:
    columns: list[Column]
    format: str = "text"
    title: str = ""
    """What `--key` calls the table, in a file of several."""
    extra_cells: bool = False
    """Cells right of the last column are comments or markers."""
    notes: list[str] = field(default_factory=list)


def find_start(rows: list[list[str]]) -> int:
    """The index of the first row of values, among a table's first rows."""
    tail = rows[len(rows) // 2 :][-200:]
    numeric = {
        column
        for column, values in enumerate(itertools.zip_longest(*tail, fillvalue=""))
        if sum(map(cells.is_number, values)) >= max(sum(map(cells.is_word, values)), 1)
        or sum(map(cells.is_damaged_number, values)) > len(values) / 2
    }

    def census(row: list[str], spoilt: bool) -> tuple[int, int]:
        """Numbers and words. A spoilt number must be reported, and not be taken for a heading."""
        own = [cell for column, cell in enumerate(row) if column in numeric]
        words = [cell for cell in own if cells.is_word(cell)]
        if spoilt and all(map(_is_spoilt, words)) and not is_period_row(row):
            return sum(map(cells.is_number, own)) + len(words), 0
        return sum(map(cells.is_number, own)), len(words)

    for index, row in enumerate(rows):
        numbers, words = census(row, spoilt=index > 0 or any(map(cells.is_number, row)))
        if row[0].startswith("#") and cells.is_word(row[0]):
            continue
        if words and (numbers <= words or _numbers_are_names(row)):
            continue
        # Dashes below the names stand for units, or rule off the header.
        if not numbers and not (index and all(map(cells.is_missing, row)) and "".join(row).strip("-")):
            continue
        after = [census(later, spoilt=True) for later in rows[index + 1 : index + _LOOK_AHEAD]]
        led_by_number = not words and not cells.is_word(row[0])
        if (led_by_number and after and not after[0][1]) or all(n >= w for n, w in after):
            return index + (index == 0 and _is_range(row) and len(rows) > 1 and not _is_whole(rows[1]))
    return len(rows)


def _is_spoilt(cell: str) -> bool:
    return cells.is_damaged_number(cell) and not is_rate(cell)


def _numbers_are_names(row: list[str]) -> bool:
    numbers = [cell for cell in row if cells.is_number(cell)]
    return _is_whole(numbers) and all(int(a) < int(b) for a, b in itertools.pairwise(numbers))


def _is_whole(row: list[str]) -> bool:
    return all(re.fullmatch(r"\d{1,9}", cell) for cell in row)


def _is_range(row: list[str]) -> bool:
    """The header that pandas gives to unnamed columns."""
    names = row[1:] if not row[0] else row
    return len(row) > 2 - (not row[0]) and names == [str(number) for number in range(len(names))]


def is_rate(cell: str) -> bool:
    return bool(_RATE.fullmatch(cell))


def is_period_row(row: list[str]) -> bool:
    first = next((cell for cell in row if cell), "")
    return bool(re.fullmatch(r"-?[\d.,]+(e[-+]?\d+)? s", first, re.IGNORECASE)) and not any(
        map(cells.is_number, row)
    )


def number_in(text: str) -> float | None:
    """A number in a header, which has no thousands marks."""
    try:
        return float(text.strip(".,").replace(",", "."))
    except ValueError:
        return None


def rate_in(cell: str) -> float | None:
    """Delsys gives -1 Hz to a channel that has no fixed rate."""
    found = _RATE.fullmatch(cell)
    rate_hz = found and number_in(found[1])
    return rate_hz * (1000 if found[2] else 1) if found and rate_hz and rate_hz > 0 else None


def parse_heading(heading: str, any_unit: bool = False) -> Column:
    """Such as "EMG 1 (mV) (1259.26 Hz)". Without `any_unit`, "EMG (left)" keeps its bracket."""
    column = Column(heading.replace("（", "(").replace("）", ")").strip(), heading=heading)
    bracket = r"(.*?\S) ?(?:-? ?\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])"
    while len(column.name) < 300 and (found := re.fullmatch(bracket, column.name)):
        inside = (found[2] or found[3] or "").strip()
        if is_rate(inside):
            column.name, column.rate_hz = found[1].strip(), rate_in(inside)
            continue
        if not is_unit(inside) and is_unit(inside.replace(" ", "")):
            inside = inside.replace(" ", "")
        if any_unit or is_unit(inside):
            column.name, column.unit = found[1].strip(), inside
        break
    column.unit = column.unit or unit_in_name(column.name)
    return column


def spread(row: list[str], width: int) -> list[str]:
    """A heading over several columns stands only above the first of them."""
    return list(itertools.accumulate((row + [""] * width)[:width], lambda last, cell: cell or last))


def trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def read_header(path: Path, above: list[Line], separator: str, width: int) -> Header:
    """For any program's table. `width` counts the columns that have values in its first rows."""
    rows = [trimmed(_split_heading(line.text, separator)) for line in above]
    header, units, rates = Header([]), [], []
    while rows:
        filled = [cell.strip("()[]") for cell in rows[-1] if cell.strip("-=()[]")]
        if filled and all(map(is_rate, filled)):
            rates = rows.pop()
        elif len(rows) > 1 and _are_units(filled) and len(rows[-2]) >= width and not units:
            units = rows.pop()
        elif not filled or is_period_row(rows[-1]):
            rows.pop()
        else:
            break
    for line, row in zip(above, rows[:-1], strict=False):
        if len(row) == width and all(map(cells.is_number, row)):
            raise InputError(
                f"In {path}, line {above[len(rows) - 1].number} has text, but line {line.number} above it "
                "has values: delete whichever does not belong to the table."
            )
    # Comments may stand between the names and the values.
    while len(rows) > 1 and len(rows[-1]) != width and above[len(rows) - 1].text.startswith("#"):
        rows.pop()
    names = rows[-1] if rows else []
    if names and not _are_names(names, above[len(rows) - 1].text, separator, width):
        if len(names) > 1 and separator != SPACES and not _is_remark(names, above[len(rows) - 1].text):
            raise InputError(
                f"Line {above[len(rows) - 1].number} of {path} names {len(names)} columns, but the rows have "
                f"{width}: name every column, and with decimal commas separate them by semicolons or tabs."
            )
        names = []
    header.columns = [parse_heading(name) for name in names] + [Column() for _ in range(width - len(names))]
    stated_hz, repeats = _stated_rate(above), Counter(names)
    groups = spread(rows[-2], len(names)) if names and len(rows) > 1 and len(rows[-2]) > 1 else []
    for index, column in enumerate(header.columns):
        if index < len(units):
            column.unit = units[index].strip("-()[]") or column.unit
        column.rate_hz = (rate_in(rates[index]) if index < len(rates) else column.rate_hz) or stated_hz
        stream, colon, _ = column.name.partition(": ")
        if groups and repeats[column.heading] > 1:
            column.group = groups[index]
        elif colon and STREAM.fullmatch(stream):
            column.group = stream
    return header


def _are_units(filled: list[str]) -> bool:
    return 2 * sum(map(is_unit, filled)) > len(filled) or (
        bool(filled) and filled[0].lower() in ("s", "ms", "sec", "unit", "units")
    )


def _is_remark(names: list[str], text: str) -> bool:
    return bool(re.match(r"[#%]|[^,;\t]*[:=]", text) or _STATED_RATE.search(text)) or any(
        map(cells.is_number, names)
    )


def _are_names(names: list[str], text: str, separator: str, width: int) -> bool:
    if _STATED_RATE.search(text) and not any(map(is_rate, re.findall(r"\(([^()]*)\)", text))):
        return False
    return len(names) == width if separator == SPACES else len(names) >= width


def _split_heading(text: str, separator: str) -> list[str]:
    # numpy's savetxt puts "# " before the names, and fesd's own tables an apostrophe before "=" or "-".
    text = re.sub(r"^[#%] *(?=[^\s,;])", "", unicodedata.normalize("NFC", text))
    if separator == SPACES and '"' not in text:
        return re.split(r"\s+(?![\s(\[])", text.strip())
    return [re.sub(r"^'(?=[=+\-@])", "", cell) for cell in split(text, separator)]


def _stated_rate(above: list[Line]) -> float | None:
    rates = set()
    for line in above:
        for before, number, after in _STATED_RATE.findall(line.text):
            # 1,000 and 1.000 are each a thousand in some locale.
            ambiguous = re.fullmatch(r"[1-9]\d{0,2}(,\d{3}|\.000)", number) and not (before or after)
            if not ambiguous and (rate_hz := number_in(number)):
                rates.add(rate_hz * (1000 if before or after else 1))
    return rates.pop() if len(rates) == 1 else None
