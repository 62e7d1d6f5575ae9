from typing import Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption
from .quick_stop import stop


def command(
    rig: RigOption = DEFAULT_RIG,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Why, for the recording.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Stop stimulation at once, whoever started it. In a visit, nothing stimulates again until fesd reset."""
    stop(rig, as_json, reason)
