from typing import TYPE_CHECKING, Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption
from ..terminal.task_options import takes_track
from ..terminal.trial_options import NameOption, NotesOption, named

if TYPE_CHECKING:
    from ...protocol.tasks import Track


@takes_track
def command(
    track: "Track",
    rig: RigOption = DEFAULT_RIG,
    probe: Annotated[bool, typer.Option("--probe", help="Double some pulses, as the rig file says.")] = False,
    name: NameOption = "",
    notes: NotesOption = "",
    as_json: JsonOption = False,
) -> None:
    """Follow a target. Owns the rig until the task ends, or Ctrl-C."""
    from ..terminal.follow_run import conclude_tracking, follow, owner

    with owner(rig) as client:
        recording = client.status().recording
        status = follow(client, named(track.model_copy(update={"probe": probe}), name, notes))
    conclude_tracking(status, as_json, recording=recording)
