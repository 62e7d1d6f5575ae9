import math
from pathlib import Path
from typing import Annotated, Any

import typer

from ...protocol.errors import InputError
from ..analysis.evoked_options import ForceOption, ModelOption, SaveOption
from ..analysis.options import Shared, analysis_command
from ..terminal.output import err, out, print_json

Window = tuple[float, float] | None


@analysis_command(row="pulse")
def command(
    shared: Shared,
    window: Annotated[
        Window, typer.Option(metavar="FROM TO", help="The M-wave, in ms after the pulse. Default: 2 25.")
    ] = None,
    late: Annotated[
        Window, typer.Option(metavar="FROM TO", help="A reflex, in ms. Default for slow stimuli: 28 50.")
    ] = None,
    pulses: Annotated[
        str | None, typer.Option(metavar="NAME", help="A trigger channel, an array of times, or 'artefacts'.")
    ] = None,
    stimulus: Annotated[str | None, typer.Option(metavar="NAME", help="The array of intensities.")] = None,
    muscle: Annotated[
        str | None, typer.Option(metavar="NAME", help="The stimulation channel that the EMG lies over.")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(metavar="MM", help="Between channels along the fibres: gives velocity.")
    ] = None,
    voluntary: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write the EMG without its M-waves, as CSV.")
    ] = None,
    force: ForceOption = None,
    model: ModelOption = None,
    save: SaveOption = None,
) -> None:
    """M-waves, recruitment and fatigue under stimulation, in the file's own units."""
    from ...daemon.monitor.estimators.fatigue_model import read_model
    from ...signals.evoked.force_study import study_force
    from ..analysis import evoked_input, force_results, mwave_study

    if (model or save) and not force:
        raise InputError("--model and --save need the measured force: name its channel with --force.")
    shared.check_files(voluntary, save, other_input=model)
    earlier = read_model(model) if model else None
    file = shared.open()
    choices = evoked_input.Choices(window, late, pulses, stimulus, muscle, spacing)
    # Each of these options says that the rows are channels.
    continuous = pulses or muscle or spacing or voluntary or force or shared.channel
    study, fitted, notes = None if continuous else mwave_study.of_sweeps(file, choices, shared.csv), None, []
    if study is None:
        pull = evoked_input.named(file, force, "--force") if force else None
        emg = (
            file.select(shared.channel)
            if shared.channel
            else evoked_input.without(file, pulses, force).select()
        )
        run = mwave_study.of_signals(file, emg, choices, shared.csv)
        study, notes = run.study, list(emg.notes)
        if run.pulses.tops is None and (pull or study.facts["intervals_ms"]):
            notes.append(
                "The file logs no intensities, so the fatigue indices assume that they were constant."
            )
        if voluntary:
            mwave_study.write_voluntary(voluntary, emg, run.pulses, choices)
        if pull:
            fitted = study_force(run.log.trial(force_results.force_points(pull)), earlier)
            notes += fitted.notes
            if save:
                force_results.save(save, fitted, run.pulses.rig, run.stimulated, emg.names[run.row])
    if shared.figure:
        from ..figures.evoked import draw, force_panels, mwave_panels

        draw(shared.figure, shared.path.name, mwave_panels(study) + force_panels(fitted))
    result = study.result() | {"force": fitted and fitted.result(), "notes": notes}
    (print_json if shared.as_json else _show)(result)
    if fitted and not shared.as_json:
        force_results.show(result["force"])
    for note in notes:
        err.print(note)


def _show(result: dict[str, Any]) -> None:
    rate_hz, intervals_ms = result.get("pulse_rate_hz", math.nan), result.get("intervals_ms")
    out.print(
        f"{result['pulses']} pulses, from {result['found_by']}"
        + (f", in trains at {rate_hz:.1f} Hz" if math.isfinite(rate_hz) else "")
        + (f", with doublets at {', '.join(f'{ms:.3g}' for ms in intervals_ms)} ms" if intervals_ms else "")
        + ("; M-waves from {:.3g} to {:.3g} ms.".format(*result["window_ms"]) if result["window_ms"] else ".")
    )
    headings = {
        "amplitude": "mean p-p", "latency_ms": "latency ms", "trough_ms": "trough ms", "peak_gap_ms": "peak gap ms",
        "mean_hz": "mean Hz", "velocity_m_s": "m/s", "late_amplitude": "late p-p",
    }  # fmt: skip
    rows = [["#", "channel", "unit", "largest p-p", *headings.values(), "strength", "FI_2nd", "flagged"]]
    for index, own in enumerate(result["channels"]):
        values = (
            own["largest"]["amplitude"],
            *map(own["mean"].get, headings),
            own["strength"],
            own["fi_2nd"],
        )
        flagged = ", ".join(f"{name} {count}" for name, count in own["flagged"].items())
        cells = (f"{value:.4g}" if math.isfinite(value) else "" for value in values)
        rows.append(
            [str(index), own["name"], own["unit"], *cells, flagged and f"{flagged} of {own['responses']}"]
        )
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    for row in zip(*columns, strict=True):
        out.print(
            "  ".join(cell.ljust(max(map(len, c))) for cell, c in zip(row, columns, strict=True)).rstrip()
        )
    for own in result["channels"]:
        if curve := own["recruitment"]:
            late = own["largest_late"]
            out.print(
                f"Recruitment of {own['name']}: threshold at {curve['threshold']:.4g}, half at "
                f"{curve['half_at']:.4g}, largest at {curve['largest_at']:.4g}"
                + (
                    f"; largest late wave {late['amplitude']:.4g} at {late['stimulus']:.4g}."
                    if late["amplitude"] > 0
                    else "."
                )
            )
