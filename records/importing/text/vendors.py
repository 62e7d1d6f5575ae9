"""The headers of text exports from Delsys, Vicon, Biometrics and LabChart."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ....protocol.errors import InputError
from ..units import SECONDS
from . import cells
from .header import Column, Header, is_rate, number_in, parse_heading, rate_in, read_header, spread, trimmed
from .lines import Line, split

_DISCOVER_TITLE = r'"?Collection Length'
_EMGWORKS_NAMES = r'(.*[,;\t])? ?"?X ?\[s\]'
_VICON_NAMES = r'"?Frame"?\W+Sub ?Frame'


@dataclass(frozen=True)
class Layout:
    read: Callable[[Path, list[Line], str, int], Header]
    """Takes the lines above the values, the separator, and the count of columns that have values."""
    signature: str = ""
    """Matches a line near the top of such a file."""
    last_heading: str = ""
    """The values begin at the first line of numbers after one that matches this."""
    next_table: str = ""
    """Matches the line that ends a table, in a file of several."""


def _last_match(pattern: str, above: list[Line]) -> int:
    return max(index for index, line in enumerate(above) if re.match(pattern, line.text, re.IGNORECASE))


def _discover(path: Path, above: list[Line], separator: str, width: int) -> Header:
    """Below the title: sensors, their modes, channels, then from version 1.5 rates and from 2 periods."""
    rows = [split(line.text, separator) for line in above]
    top = 1 + _last_match(_DISCOVER_TITLE, above)
    if not (below := [row for row in rows[top:] if not row[0].lower().startswith("sensor mode")]):
        raise InputError(f"The Delsys header of {path} names no channels: export it with all its headers.")
    sensors, *rest = below
    at = next((index for index, row in enumerate(rest) if any(map(is_rate, row))), len(rest))
    names = trimmed(max(rest[:at] or below[:1], key=lambda row: sum("(" in cell for cell in row)))
    rates = rest[at] if at < len(rest) else []
    columns = [parse_heading(name, any_unit=True) for name in names]
    for index, (column, sensor) in enumerate(zip(columns, spread(sensors, len(names)), strict=True)):
        column.rate_hz = rate_in(rates[index]) if index < len(rates) else column.rate_hz
        column.skip = not column.name
        if at:
            column.name, column.group = f"{sensor}: {column.name}", sensor
    return Header(columns, "Delsys Trigno Discover", extra_cells=True)


def _emgworks(path: Path, above: list[Line], separator: str, width: int) -> Header:
    header = read_header(path, above[_last_match(_EMGWORKS_NAMES, above) :], separator, width)
    header.format = "Delsys EMGworks"
    label = (
        r"Label: (.*?)\s+Sampling frequency: (\S+)\s+Number of points: (\d+).*? Unit:\s*(.*?)\s*Domain Unit"
    )
    stated = {found[1].casefold(): found for line in above if (found := re.search(label, line.text))}
    for column in header.columns:
        if found := stated.get(column.heading.casefold()) or stated.get(column.name.casefold()):
            column.name, column.rate_hz, column.unit = found[1], number_in(found[2]), found[4]
            column.max_samples = int(found[3])
        column.group = column.name.rpartition(": ")[0]
    return header


def _vicon(path: Path, above: list[Line], separator: str, width: int) -> Header:
    """A title, the rate, devices or markers, components and units. Tables of events come before or after."""
    rows = [split(line.text, separator) for line in above]
    at = _last_match(_VICON_NAMES, above)
    names = trimmed(rows[at])
    units = [*(rows[at + 1] if at + 1 < len(rows) else ()), *[""] * len(names)]
    lone = (index for index in reversed(range(at)) if len(trimmed(rows[index])) == 1)
    rate_at = next((index for index in lone if cells.is_number(rows[index][0])), None)
    groups = spread(rows[at - 1] if at and rate_at != at - 1 else [], len(names))
    rate_hz = None if rate_at is None else number_in(rows[rate_at][0])
    columns = [
        Column(name, units[index], rate_hz, groups[index], name, skip=index < 2 or not name)
        for index, name in enumerate(names)
    ]
    return Header(columns, "Vicon Nexus", rows[rate_at - 1][0] if rate_at else "")


def _biometrics(path: Path, above: list[Line], separator: str, width: int) -> Header:
    """Only a channel that was brought to the common rate says what that rate is."""
    text = "\n".join(line.text for line in above)
    columns = [
        Column(
            name, (unit[1].strip() if (unit := re.search(r"units:([^,;\t\"]*)", rest)) else ""), heading=name
        )
        for name, rest in re.findall(r"Channel \w+: '(.*)'(.*)", text)
    ]
    columns += [Column("Digitals") for _ in re.findall(r"(?m)^\W*Digitals", text)[: width - len(columns)]]
    rates = {number_in(rate) for rate in re.findall(r"([\d.]+) samples per second", text)}
    for column in columns:
        column.rate_hz = next(iter(rates)) if len(rates) == 1 else None
    return Header(columns, "Biometrics")


def _labchart(path: Path, above: list[Line], separator: str, width: int) -> Header:
    """The time, and before it the date, are optional columns that have no title."""
    fields = {row[0].rstrip("="): row[1:] for row in (split(line.text, separator) for line in above)}
    interval = re.fullmatch(r"(\S+) (\S+)", (fields.get("Interval") or [""])[0])
    period_s = interval and (number_in(interval[1]) or 0) * SECONDS.get(interval[2].casefold(), 0)
    titles = trimmed(fields.get("ChannelTitle", []))
    if not titles:
        raise InputError(f"The LabChart header of {path} has no ChannelTitle line: export the whole header.")
    columns = [Column(skip=True) for _ in range(min(width - len(titles), 2))]
    for index, title in enumerate(titles):
        unit, span = ((fields.get(name, [])[index:] or ["*"])[0] for name in ("UnitName", "Range"))
        # Without a conversion the values are in the unit of the range, such as "100.00 mV".
        unit = span.partition(" ")[2] if unit == "*" else unit
        columns.append(Column(title, unit, round(1 / period_s, 6) if period_s else None, heading=title))
    return Header(columns, "LabChart", "block")


GENERIC = Layout(read_header)
_VENDORS = (
    Layout(_discover, _DISCOVER_TITLE, _DISCOVER_TITLE),
    Layout(_emgworks, r'"?Label: .* Sampling frequency: ', _EMGWORKS_NAMES),
    Layout(_vicon, _VICON_NAMES, _VICON_NAMES, r'"?[A-Za-z]'),
    Layout(_biometrics, r"\"?Channel \w+: '.*values", r"\"?Channel \w+: '"),
    Layout(_labchart, r'"?ChannelTitle=', r'"?ChannelTitle=', r'"?[A-Za-z]+='),
)


def find_layout(sample: list[Line]) -> Layout:
    for layout in _VENDORS:
        if all(
            any(re.match(pattern, line.text, re.IGNORECASE) for line in sample)
            for pattern in (layout.signature, layout.last_heading)
        ):
            return layout
    return GENERIC
