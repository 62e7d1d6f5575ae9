from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..setup.rig_text import Devices
from ..terminal.output import JsonOption, err, print_json
from ..terminal.task_options import LimbOption, SeedOption, takes_track

if TYPE_CHECKING:
    from ...protocol.tasks import Track


@takes_track
def command(
    track: "Track",
    folder: Annotated[Path, typer.Option("--dir", help="For the rig, its recording and the picture.")] = Path(
        "fesd-demo"
    ),
    devices: Annotated[Devices, typer.Option(help="The emulated stimulator.")] = Devices.ISOLATORS,
    limb: LimbOption = "wrist",
    seed: SeedOption = 0,
    console: Annotated[bool, typer.Option("--console", help="Open the console on the rig instead.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Watch an emulated wrist follow a circle, through the real daemon and drivers."""
    from ...control.laws.registry import find_law
    from ..running_rig import RunningRig
    from ..sim.demo import draw, watch_tracking
    from ..terminal.follow_run import conclude_tracking

    find_law(track.controller)
    if console:
        from ..console.launch import require_display

        require_display()
    err.print(f"Calibrating an emulated {limb} on the virtual clock, then starting the daemon in {folder} …")
    with RunningRig(folder, devices=devices.value, limb=limb, seed=seed) as rig:
        if console:
            from ..console.launch import show

            show(rig.rig_file)
            return print_json({"rig": rig.rig_file}) if as_json else None
        daemon, status, ticks = watch_tracking(rig.rig_file, track)
    picture = draw(rig.folder / "tracking.png", daemon, status, ticks)
    return conclude_tracking(status, as_json, picture=picture, recording=daemon.recording)
