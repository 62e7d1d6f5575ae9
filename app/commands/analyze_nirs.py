import math
from typing import Annotated, Any

import typer

from ...protocol.errors import InputError
from ..analysis.evoked_options import ForceOption, ModelOption, SaveOption
from ..analysis.options import Shared, analysis_command
from ..terminal.output import err, out, print_json

Pair = tuple[float, float] | None


@analysis_command(row="half second")
def command(
    shared: Shared,
    baseline: Annotated[
        Pair, typer.Option(metavar="OXY DEOXY", help="Added to the channels, if they hold changes.")
    ] = None,
    stimulation: Annotated[
        Pair, typer.Option(metavar="FROM TO", help="In s. The blood flow is fitted on the recovery after it.")
    ] = None,
    flow: Annotated[
        float | None, typer.Option(metavar="B", help="The blood flow instead, in the file's unit per s.")
    ] = None,
    force: ForceOption = None,
    emg: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --force, the channel for NT1.")
    ] = None,
    model: ModelOption = None,
    save: SaveOption = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(help="Twice: oxygenated, then deoxygenated haemoglobin. By default found by name."),
    ] = None,
) -> None:
    """Saturation, oxygen consumption and, with force and EMG, the torque estimate NT."""
    import numpy as np

    from ...daemon.monitor.estimators.fatigue_model import read_model
    from ...records.table import write_csv
    from ...signals.evoked.force_study import study_force
    from ...signals.evoked.nirs_study import study_nirs
    from ...signals.nirs import Perfusion
    from ..analysis import evoked_input, force_results, mwave_study, nirs_input

    if (save or emg) and not force:
        raise InputError("--emg and --save need the measured force: name its channel with --force.")
    if flow is not None and (force or model or not 0 < flow < math.inf):
        raise InputError("--flow must be above 0, and goes with neither --force nor --model.")
    shared.check_files(save, other_input=model)
    earlier = read_model(model) if model else None
    if earlier and not earlier.fit.oxygen:
        raise InputError(f"{model} was fitted without NIRS; try it with fesd analyze mwave.")
    file = shared.open()
    signals, points = nirs_input.read(file, channel, baseline)
    notes, fitted = list(signals.notes), None
    bout_s = stimulation or nirs_input.logged_bout(file, signals)
    if force:
        pull = force_results.force_points(evoked_input.named(file, force, "--force"))
        others = evoked_input.without(file, force, *signals.names)
        waves = evoked_input.named(file, emg, "--emg") if emg else others.select()
        run = mwave_study.of_signals(file, waves, evoked_input.Choices())
        fitted = study_force(run.log.trial(pull, points), earlier)
        notes, bout_s = notes + fitted.notes, stimulation or (fitted.trial.start_s, fitted.trial.stop_s)
        if save:
            force_results.save(save, fitted, run.pulses.rig, run.stimulated, waves.names[run.row])
    known = earlier.fit.oxygen.perfusion if earlier and earlier.fit.oxygen else None
    try:
        study = study_nirs(points, bout_s, Perfusion(flow_per_s=flow) if flow else known)
    except InputError as error:
        if stimulation:
            raise
        study, notes = study_nirs(points, None, None), [*notes, str(error)]
    if not study.perfusion and not bout_s:
        notes.append(
            "Oxygen consumption needs the blood flow: give --stimulation FROM TO, --flow or --model."
        )
    if points.relative:
        notes.append("Where haemoglobin falls to 0 or below there is no saturation: the baseline is too low.")
    columns = study.columns()
    if fitted:
        columns |= {name: fitted.trial.at(points.t_s, values) for name, values in fitted.columns().items()}
    if shared.csv:
        write_csv(shared.csv, list(columns), [np.array(list(columns.values())).T])
    unit = signals.units[0]
    if shared.figure:
        from ..figures.evoked import draw, force_panels, series

        amounts = {name: columns[name] for name in ("oxy", "deoxy", "total")}
        panels = series(points.t_s, amounts, f"Haemoglobin ({unit})" if unit else "Haemoglobin")
        panels += series(points.t_s, {"SdO2": points.saturation}, "Saturation")
        panels += series(points.t_s, {"vcon": study.vcon}, f"Consumption (1.34 {unit or 'unit'}/s)")
        draw(shared.figure, shared.path.name, panels + force_panels(fitted))
    result = {"channels": signals.names, "unit": unit, **study.result()}
    result |= {"force": fitted and fitted.result(), "notes": notes}
    (print_json if shared.as_json else _show)(result)
    if fitted and not shared.as_json:
        force_results.show(result["force"])
    for note in notes:
        err.print(note)


def _show(result: dict[str, Any]) -> None:
    saturation, unit = result["saturation"], result["unit"] or "unit"
    rows = {
        "oxygenated, deoxygenated": ", ".join(result["channels"]),
        "saturation, first and last": f"{saturation['first']:.3f}, {saturation['last']:.3f}",
        "saturation, lowest": f"{saturation['lowest']:.3f} at {saturation['lowest_at_s']:.1f} s",
    }
    if result["stimulation_s"]:
        rows["stimulation"] = "{:.1f} to {:.1f} s".format(*result["stimulation_s"])
    if perfusion := result["perfusion"]:
        rows["blood flow B"] = f"{perfusion['flow_per_s']:.4g} {unit}/s"
        rows["inflow's saturation"] = f"{perfusion['inlet_change']:+.3f} over {perfusion['settle_s']:.0f} s"
    if vcon := result["vcon"]:
        rows["vcon, mean and largest"] = f"{vcon['mean']:.4g}, {vcon['largest']:.4g} (1.34 × {unit}/s)"
    for name, text in rows.items():
        out.print(f"{name:<28}{text}")
