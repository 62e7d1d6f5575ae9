import enum
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..analysis.options import Shared, analysis_command
from ..terminal.output import err, out, print_json

if TYPE_CHECKING:
    from ...records.files import Signals
    from ...signals.units.ica import Separation


class Method(enum.StrEnum):
    fastica = "fastica"
    jutten_herault = "jutten-herault"


@analysis_command(row="sample")
def command(
    shared: Shared,
    method: Annotated[
        Method, typer.Option(help="jutten-herault is the older, published rule.")
    ] = Method.fastica,
    sources: Annotated[int | None, typer.Option(metavar="N", help="Fewer than there are channels.")] = None,
) -> None:
    """Separate an instantaneous mixture into its independent sources."""
    from ...records.table import write_csv
    from ...signals.units import ica

    shared.check_files()
    signals = shared.open_selected()
    samples = ica.thinned(signals.blocks(), len(signals.names), signals.samples)
    result = ica.separate(samples, method.value, sources)
    names = [f"source_{index}" for index in range(len(result.unmixing))]
    if shared.csv:
        write_csv(shared.csv, ["t_s", *names], _rows(signals, result))
    if shared.figure:
        from ..figures.units import draw_sources

        draw_sources(shared.figure, signals, result, shared.path.name)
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
    if shared.as_json:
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
