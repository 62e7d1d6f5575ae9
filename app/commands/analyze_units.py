from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..analysis import discharges
from ..analysis.discharges import LearnOption, SaveOption, Span, UseOption
from ..analysis.options import Shared, analysis_command
from ..terminal.output import progress_bar


@analysis_command(row="discharge")
def command(
    shared: Shared,
    save: SaveOption = None,
    use: UseOption = None,
    learn: LearnOption = None,
    band: Annotated[
        Span | None, typer.Option(metavar="LOW HIGH", help="Hz. Without it 20 500, for surface EMG.")
    ] = None,
    min_silhouette: Annotated[
        float | None, typer.Option(metavar="S", help="Drop units that are less well separated; else 0.88.")
    ] = None,
) -> None:
    """Separate array EMG into motor units, each with its discharge times and a quality score."""
    from ...signals.units import decompose
    from ...signals.units.decoder import UnitDecoder
    from ...signals.units.decoding import decode_all
    from ...signals.units.filters import UnitFilters

    if use and (learn or band or min_silhouette is not None):
        raise InputError("--use learns nothing, so leave out --learn, --band and --min-silhouette.")
    least = decompose.MIN_SILHOUETTE if min_silhouette is None else min_silhouette
    if not 0.5 <= least <= 1:
        raise InputError("--min-silhouette must be from 0.5 to 1.")
    shared.check_files(save, other_input=use)
    signals = shared.open_selected()
    notes, span_s, rate_hz = [], None, signals.rate_hz
    if use:
        filters = discharges.load_saved(UnitFilters, use, signals)
    else:
        band = band or decompose.BAND_HZ
        decompose.check(len(signals.names), signals.samples, rate_hz, band)
        most = decompose.most_samples(len(signals.names), rate_hz, band)
        samples, span_s = discharges.learning_span(signals, learn, most, notes)
        with progress_bar() as bar:
            task = bar.add_task("Separating", total=decompose.ROUNDS)
            filters = decompose.learn(
                samples,
                rate_hz,
                signals.names,
                signals.units,
                band,
                least,
                on_round=lambda: bar.advance(task),
            )
    found = decode_all(UnitDecoder(filters), signals.blocks(), rate_hz)
    discharges.write_results(signals, found, filters, shared.csv, save)
    units = discharges.summarize(signals, found, [{"silhouette": unit.silhouette} for unit in filters.units])
    if shared.figure:
        from ..figures.units import draw_units

        draw_units(shared.figure, signals, found, units, shared.path.name)
    summary = {"rate_hz": rate_hz, "learned_s": span_s, "units": units, "notes": notes}
    discharges.present(summary, {"silhouette": ("silhouette", ".3f")}, shared.as_json)
