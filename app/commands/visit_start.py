from typing import Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption


def command(
    participant: Annotated[str, typer.Argument(help="The person's code, such as P01. Never their name.")],
    rig: RigOption = DEFAULT_RIG,
    as_json: JsonOption = False,
) -> None:
    """Put a person on the rig. From now on their limits and calibration apply, and their folder gets the recording."""
    from ...client import Client
    from ..terminal.visit_table import show_visit

    with Client(rig) as client:
        show_visit(client.start_visit(participant), as_json)
