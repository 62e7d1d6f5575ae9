import enum
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ...protocol.errors import InputError
from ..analysis.options import Shared, analysis_command
from ..analysis.signal_options import one_channel
from ..terminal.output import err, out, print_json, progress_bar

if TYPE_CHECKING:
    from ...records.files import SignalFile, Signals
    from ...signals.voluntary.analysis import Analysis, Source

Span = tuple[float, float]


class Kind(enum.StrEnum):
    monopolar = "monopolar"
    bipolar = "bipolar"


@analysis_command(row="window")
def command(
    shared: Shared,
    band: Annotated[Span, typer.Option(metavar="LOW HIGH", help="Hz, for MPF and median.")] = (10.0, 210.0),
    window: Annotated[float, typer.Option(metavar="S", help="The length of a window.")] = 0.2048,
    step: Annotated[float, typer.Option(metavar="S", help="From one window to the next.")] = 0.1,
    reference: Annotated[
        Span | None,
        typer.Option(
            metavar="FROM TO", help="Seconds of steady, fresh effort, for G(L1); else the first 10."
        ),
    ] = None,
    rest_arv: Annotated[float, typer.Option(metavar="ARV", help="Flag weaker windows as resting.")] = 0.0,
    ar_order: Annotated[int, typer.Option(metavar="N", help="About 20 suits a noisy signal.")] = 5,
    ar_spectrum: Annotated[bool, typer.Option("--ar-spectrum", help="Add the AR model's spectrum.")] = False,
    array: Annotated[
        Kind | None, typer.Option(help="The channels lie in order along the fibres: add conduction velocity.")
    ] = None,
    spacing: Annotated[float | None, typer.Option(metavar="MM", help="Between the electrodes.")] = None,
    column: Annotated[
        int | None, typer.Option(metavar="N", help="Take the array from this column of the file's `grid`.")
    ] = None,
    force: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add the Gabor map of this channel or array.")
    ] = None,
) -> None:
    """Indices of fatigue in voluntary EMG, for each window and in the file's own units."""
    from ...records.table import write_csv
    from ...signals.voluntary.analysis import Analysis
    from ...signals.voluntary.indices import Options

    shared.check_files()
    file = shared.open()
    pull = one_channel(file, force, "--force", shared.rate) if force else None
    signals = _emg(file, shared.channel, column, pull)
    if array and spacing is None and (stated := file.array("ied_mm")) is not None and stated.size == 1:
        spacing = float(stated.item())
    options = Options(band, window, step, ar_order, array.value if array else None, spacing, rest_arv)
    analysis = Analysis(
        _source(signals),
        options,
        reference_s=reference,
        pulses_s=file.pulses(signals.channels[0])["t_s"] if file.pulses else None,
        force=_source(pull) if pull else None,
        spectrum=ar_spectrum,
    )
    if shared.csv:
        write_csv(shared.csv, analysis.names, _with_progress(analysis))
    else:
        for _ in _with_progress(analysis):
            pass
    names = signals.names
    labels = [f"{b} − {a}" for a, b in itertools.pairwise(names)] if array == "monopolar" else [*names]
    units = [*signals.units[: len(labels)]]
    if shared.figure:
        from ..figures.emg import draw

        draw(shared.figure, analysis, labels, units, pull.units[0] if pull else "", title=shared.path.name)
    notes = [*signals.notes, *analysis.notes()]
    summary = {"rate_hz": signals.rate_hz, "band_hz": analysis.band_hz, "reference_s": analysis.reference_s}
    summary |= analysis.overview.summary(labels, units) | {"notes": notes}
    (print_json if shared.as_json else _show)(summary)
    for note in notes:
        err.print(note)


def _emg(
    file: "SignalFile", names: list[str] | None, column: int | None, force: "Signals | None"
) -> "Signals":
    from dataclasses import replace

    if column is None:
        if force and not names and len(file.channels) > 1:
            file = replace(file, channels=tuple(c for c in file.channels if c is not force.channels[0]))
        return file.select(names, prefer="emg")
    grid = file.array("grid")
    if names or grid is None or grid.ndim != 2:
        raise InputError("--column needs a file with a 2-D array `grid`, and replaces --channel.")
    if not 0 <= column < grid.shape[1]:
        raise InputError(f"The grid has columns 0 to {grid.shape[1] - 1}, not {column}.")
    present = (grid[:, column] >= 0).nonzero()[0]
    if not len(present) or present[-1] - present[0] >= len(present):
        raise InputError(f"Column {column} has a hole: name evenly spaced electrodes with --channel.")
    return file.select([str(int(row)) for row in grid[present, column]])


def _source(signals: "Signals") -> "Source":
    from ...signals.voluntary.analysis import Source

    return Source(signals.blocks, len(signals.names), signals.samples, signals.rate_hz, signals.start_s)


def _with_progress(analysis: "Analysis") -> Iterator[Any]:
    with progress_bar() as bar:
        task = bar.add_task("Analysing", total=analysis.emg.samples / analysis.indices.windows.step)
        for piece in analysis.pieces():
            bar.advance(task, len(piece))
            yield piece


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def _show(summary: dict[str, Any]) -> None:
    low_hz, high_hz = summary["band_hz"]
    out.print(
        f"{summary['windows']} windows at {summary['rate_hz']:g} Hz; frequencies from {low_hz:g} to "
        f"{high_hz:g} Hz. First → last {summary['ends_s']:.2g} s, without flagged windows:"
    )
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in ("#", "channel", "ARV", "MPF, Hz", "median, Hz", "MPF, Hz/min", "flagged"):
        table.add_column(heading, no_wrap=True)
    for index, row in enumerate(summary["channels"]):
        arv, mpf, mdf = (
            " → ".join(_number(row[name.format(end)], form) for end in ("start", "end"))
            for name, form in (("arv_{}", ".4g"), ("mpf_{}_hz", ".1f"), ("mdf_{}_hz", ".1f"))
        )
        flagged = ", ".join(f"{name} {max(100 * share, 1):.0f} %" for name, share in row["flagged"].items())
        slope = _number(row["mpf_slope_hz_min"], "+.1f")
        table.add_row(str(index), row["name"], f"{arv} {row['unit']}".strip(), mpf, mdf, slope, flagged)
    Console(markup=False, highlight=False, emoji=False, width=max(out.width, 400)).print(table)
    if math.isfinite(summary["g1_mean"]):
        first_s, last_s = summary["reference_s"]
        out.print(
            f"G(L1) against {first_s:g} to {last_s:g} s: mean {summary['g1_mean']:+.2f}, above 0 for "
            f"{100 * summary['g1_positive_share']:.0f} % of the time (in fatigue, nearly always)."
        )
    if "speed_m_s" in summary:
        out.print(f"Conduction velocity: {_number(summary['speed_m_s'], '.2f')} m/s. By pair of signals:")
        pairs = zip(summary["cv_m_s"], summary["cv_r"], summary["cv_share"], strict=True)
        for index, (velocity, r, share) in enumerate(pairs):
            out.print(
                f"{index:>3}  {_number(velocity, '+.2f'):>6} m/s, r = {_number(r, '.2f')}, "
                f"found in {100 * share:.0f} % of the windows"
            )
