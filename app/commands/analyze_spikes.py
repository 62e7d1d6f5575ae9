from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..analysis import discharges
from ..analysis.discharges import LearnOption, SaveOption, UseOption
from ..analysis.options import Shared, analysis_command


@analysis_command(row="discharge")
def command(
    shared: Shared,
    save: SaveOption = None,
    use: UseOption = None,
    learn: LearnOption = None,
    highpass: Annotated[
        float | None, typer.Option(metavar="HZ", help="Without it, one to suit the spikes; at most 500.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="SD", help="For detection while learning; else 4.8 times the noise."),
    ] = None,
) -> None:
    """Detect the action potentials in a nerve or needle recording, and sort them into units."""
    from ...signals.spikes import sort
    from ...signals.spikes.decoder import SpikeDecoder
    from ...signals.spikes.detect import THRESHOLD
    from ...signals.spikes.templates import Templates
    from ...signals.units.decoding import decode_all
    from ...signals.units.trains import contamination

    if use and (learn or highpass is not None or threshold is not None):
        raise InputError("--use learns nothing, so leave out --learn, --highpass and --threshold.")
    shared.check_files(save, other_input=use)
    signals = shared.open_selected(prefer="eng")
    notes, span_s, rate_hz = [], None, signals.rate_hz
    if use:
        templates = discharges.load_saved(Templates, use, signals)
    else:
        threshold = THRESHOLD if threshold is None else threshold
        sort.check(len(signals.names), signals.samples, rate_hz, highpass, threshold)
        samples, span_s = discharges.learning_span(
            signals, learn, sort.MAX_VALUES // len(signals.names), notes
        )
        templates = sort.learn(samples, rate_hz, signals.names, signals.units, highpass, threshold)
    found = decode_all(SpikeDecoder(templates), signals.blocks(), rate_hz)
    discharges.write_results(signals, found, templates, shared.csv, save)
    qualities = [
        {"snr": unit.snr, "contamination": contamination(found.of(index))}
        for index, unit in enumerate(templates.units)
    ]
    units = discharges.summarize(signals, found, qualities)
    for unit in units:
        if unit["contamination"] > 0.25:
            notes.append(
                f"Unit {unit['unit']} has intervals too short for one cell: it is several of like shape."
            )
    if shared.figure:
        from ..figures.units import draw_spikes

        draw_spikes(shared.figure, signals, found, units, templates, shared.path.name)
    summary = {"rate_hz": rate_hz, "learned_s": span_s, "highpass_hz": templates.highpass_hz}
    columns = {"snr": ("peak / noise", ".1f"), "contamination": ("contamination", ".2f")}
    discharges.present(summary | {"units": units, "notes": notes}, columns, shared.as_json)
