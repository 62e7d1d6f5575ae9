from pathlib import Path
from typing import Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, err, out, print_json
from ..terminal.output_files import CsvOption, FigureOption, check_outputs
from ..terminal.trial_options import NameOption, NotesOption, named


def command(
    intensity: Annotated[
        float,
        typer.Option(help="In the channel's unit. Find what the person tolerates with fesd test-channel."),
    ],
    rig: RigOption = DEFAULT_RIG,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="The muscle, if the rig has several.")
    ] = None,
    emg: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the first over the muscle.")
    ] = None,
    duration: Annotated[float, typer.Option(metavar="S", help="Of the stimulation, with its ramp.")] = 600.0,
    ramp: Annotated[
        float, typer.Option(metavar="S", help="The intensity rises from 0 over this long.")
    ] = 10.0,
    recovery: Annotated[float, typer.Option(metavar="S", help="NIRS afterwards, for the blood flow.")] = 60.0,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            help="Default: fatigue-model.json beside the rig file, or in the participant's folder.",
        ),
    ] = None,
    name: NameOption = "",
    notes: NotesOption = "",
    csv: CsvOption = None,
    figure: FigureOption = None,
    as_json: JsonOption = False,
) -> None:
    """Tire one muscle against a force sensor, and save the model that estimates its force live.

    With --csv, it writes a row per half second.
    """
    import numpy as np

    from ...daemon.monitor.estimators.fatigue_model import read_model
    from ...daemon.rig.config import load
    from ...protocol.errors import FesdError, InputError
    from ...records.table import write_csv
    from ...signals.evoked.force_study import study_force
    from ..analysis import fatigue_protocol, force_results

    config = load(rig)
    follower = fatigue_protocol.follower_for(config, channel, emg)
    task = fatigue_protocol.task_for(config, follower.channel, intensity, duration, ramp, recovery)
    save = save or fatigue_protocol.folder_for_model(rig) / "fatigue-model.json"
    check_outputs([rig], figure, csv, save)
    # A file that is no model is refused here, and so never replaced.
    earlier = read_model(save) if save.exists() else None
    if earlier and earlier.channel != config.rig.channels[follower.channel].name:
        raise InputError(f"{save} is the model of {earlier.channel}: name another file with --save.")
    fatigue_protocol.run(rig, named(task, name, notes), follower, recovery)
    try:
        found = study_force(follower.trial(), earlier)
    except InputError as error:
        raise FesdError(f"No model is saved. {error}") from None
    force_results.save(save, found, config.rig, follower.channel, follower.emg_name)
    if csv:
        columns = {"t_s": found.trial.t_s, **found.columns()}
        write_csv(csv, list(columns), [np.array(list(columns.values())).T])
    if figure:
        from ..figures.evoked import draw, force_panels

        draw(
            figure, f"Fatigue test of {config.rig.channels[follower.channel].name}", force_panels(found, 0.0)
        )
    if as_json:
        print_json(found.result() | {"model": str(save.absolute()), "notes": found.notes})
    else:
        force_results.show(found.result())
        tables = "[monitor.mwave] and [monitor.nirs]" if found.fit.oxygen else "[monitor.mwave]"
        out.print(f"Saved {save}. For live use, name it as model under {tables}, and restart the daemon.")
    for note in found.notes:
        err.print(note)
