"""What `fesd analyze units` and `spikes` share: options, the span to learn on, and the results."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from rich import box
from rich.table import Table

from ...protocol.errors import InputError
from ...protocol.text import read_text
from ..terminal.output import err, out, print_json

if TYPE_CHECKING:
    from ...records.files import Signals
    from ...signals.units.decoding import Discharges, Learned
    from ...signals.windows import Array

Saved = TypeVar("Saved", bound="Learned")
Span = tuple[float, float]

SaveOption = Annotated[
    Path | None, typer.Option("--save", metavar="OUT.json", help="Keep what was learned, for --use or a rig.")
]
UseOption = Annotated[
    Path | None, typer.Option("--use", metavar="SAVED.json", help="Find saved units instead of learning.")
]
LearnOption = Annotated[
    Span | None, typer.Option("--learn", metavar="FROM TO", help="Learn on these seconds of the file only.")
]


def learning_span(
    signals: "Signals", asked_s: Span | None, most: int, notes: list[str]
) -> "tuple[Array, Span]":
    """The samples asked for; by default all or, where that is more than `most`, the busiest stretch."""
    from ...signals.units.screening import busiest_start, flat_channels, span

    rate_hz, start, stop = signals.rate_hz, 0, signals.samples
    if asked_s:
        first_s, last_s = (min(max(t_s - signals.start_s, 0), stop / rate_hz) for t_s in asked_s)
        if not last_s - first_s > 1 / rate_hz:
            raise InputError(
                f"--learn must name a span within the file's {signals.start_s:g} to "
                f"{signals.start_s + stop / rate_hz:g} s."
            )
        start, stop = round(first_s * rate_hz), round(last_s * rate_hz)
        if stop - start > most:
            raise InputError(f"--learn can span at most {math.floor(most / rate_hz)} s of this signal.")
    elif stop > most:
        start = busiest_start(signals.blocks(most // 50), most)
        stop = start + most
    span_s = signals.start_s + start / rate_hz, signals.start_s + stop / rate_hz
    if not asked_s and stop - start < signals.samples:
        notes.append(
            f"Learned on the busiest stretch, {span_s[0]:.1f} to {span_s[1]:.1f} s; --learn sets another."
        )
    samples = span(signals.blocks(), start, stop)
    if len(flat := flat_channels(samples)):
        names = ", ".join(signals.names[row] for row in flat[:8])
        notes.append(f"Constant, and so left out: {names}{' and more' if len(flat) > 8 else ''}.")
    return samples, span_s


def load_saved(kind: type[Saved], path: Path, signals: "Signals") -> Saved:
    from ...signals.units.decoding import MAX_FILE_BYTES

    saved = kind.parse(read_text(path, "file of units", MAX_FILE_BYTES), path)
    saved.check_fits(len(signals.names), signals.rate_hz)
    if conflict := saved.unit_conflict(signals.units):
        raise InputError(f"In {path}, {conflict}: convert the file, or learn them on it.")
    if signals.names != saved.channels and set(signals.names) == set(saved.channels):
        raise InputError(f"The channels are in another order than in {path}: put them right with --channel.")
    return saved


def write_results(
    signals: "Signals", found: "Discharges", learned: "Learned", csv: Path | None, save: Path | None
) -> None:
    from ...records.table import replacing, write_csv

    if save:
        with replacing(save) as draft:
            draft.write_text(learned.model_dump_json(), "utf-8")
    if csv:
        columns = signals.start_s + found.t_s, found.unit, (found.t_s * signals.rate_hz).round().astype(int)
        write_csv(csv, ("t_s", "unit", "sample", "size"), zip(*columns, found.size.round(4), strict=True))


def summarize(
    signals: "Signals", found: "Discharges", qualities: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    from ...signals.units.trains import firing

    units = []
    for unit, quality in enumerate(qualities):
        times_s = found.of(unit)
        pattern = firing(times_s)
        units.append(
            {
                "unit": unit,
                "count": len(times_s),
                "rate_hz": pattern.rate_hz,
                "interval_cv": pattern.interval_cv,
            }
            | quality
            | {"times_s": signals.start_s + times_s}
        )
    return units


def present(summary: dict[str, Any], columns: dict[str, tuple[str, str]], as_json: bool) -> None:
    """`columns` gives the heading and the format of each further key of a unit to show."""
    for note in summary["notes"]:
        err.print(note)
    if as_json:
        print_json(summary)
    elif not summary["units"]:
        out.print("No units found: nothing in this signal repeats more clearly than noise does.")
    else:
        columns = {
            "unit": ("unit", "d"),
            "count": ("discharges", "d"),
            "rate_hz": ("rate, Hz", ".1f"),
            "interval_cv": ("interval CV", ".2f"),
        } | columns
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for heading, _ in columns.values():
            table.add_column(heading, justify="right")
        for unit in summary["units"]:
            table.add_row(
                *("-" if math.isnan(unit[k]) else format(unit[k], form) for k, (_, form) in columns.items())
            )
        out.print(table)
