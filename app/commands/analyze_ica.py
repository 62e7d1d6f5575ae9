import enum
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..analysis.signal_options import ChannelOption, FileArgument, KeyOption, RateOption, open_selected
from ..terminal.output import JsonOption, err, out, print_json
from ..terminal.output_files import FigureOption, check_outputs, csv_option

if TYPE_CHECKING:
    from ...records.files import Signals
    from ...signals.units.ica import Separation


class Method(enum.StrEnum):
    fastica = "fastica"
    jutten_herault = "jutten-herault"


def command(
    path: FileArgument,
    csv: Annotated[Path | None, csv_option("sample")] = None,
    figure: FigureOption = None,
    method: Annotated[
        Method, typer.Option(help="jutten-herault is the older, published rule.")
    ] = Method.fastica,
    sources: Annotated[int | None, typer.Option(metavar="N", help="Fewer than there are channels.")] = None,
    key: KeyOption = None,
    rate: RateOption = None,
    channel: ChannelOption = None,
    as_json: JsonOption = False,
) -> None:
    """Separate an instantaneous mixture into its independent sources."""
    from ...records.table import write_csv
    from ...signals.units import ica

    check_outputs((path,), figure, csv)
    _, signals = open_selected(path, key, rate, channel)
    samples = ica.thinned(signals.blocks(), len(signals.names), signals.samples)
    result = ica.separate(samples, method.value, sources)
    names = [f"source_{index}" for index in range(len(result.unmixing))]
    if csv:
        write_csv(csv, ["t_s", *names], _rows(signals, result))
    if figure:
        from ..figures.units import draw_sources

        draw_sources(figure, signals, result, path.name)
    notes = []
    if result.gaussian >= min(2, len(names)):
        notes.append(
            f"{result.gaussian} of the {len(names)} sources look like Gaussian noise, which ICA cannot separate: "
            "those are arbitrary mixtures."
        )
    elif not result.converged:
        notes.append(
            "The search did not settle, so some sources may still be mixed; try fewer with --sources."
        )
    for note in notes:
        err.print(note)
    if as_json:
        print_json(
            {
                "method": method.value,
                "rate_hz": signals.rate_hz,
                "channels": signals.names,
                "sources": len(names),
            }
            | {"converged": result.converged, "excess_kurtosis": result.excess_kurtosis, "mean": result.mean}
            | {"unmixing": result.unmixing, "mixing": result.mixing, "notes": notes}
        )
        return
    for name, excess, column in zip(names, result.excess_kurtosis, result.mixing.T, strict=True):
        out.print(f"{name}: excess kurtosis {excess:.2f}, largest on {signals.names[abs(column).argmax()]}")


def _rows(signals: "Signals", result: "Separation") -> Iterator[Any]:
    import numpy as np

    first = 0
    for block in signals.blocks():
        t_s = signals.start_s + np.arange(first, first + block.shape[1]) / signals.rate_hz
        yield np.vstack((t_s, result.sources(block))).T
        first += block.shape[1]
