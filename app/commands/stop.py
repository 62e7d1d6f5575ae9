from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption
from .quick_stop import stop


def command(rig: RigOption = DEFAULT_RIG, as_json: JsonOption = False) -> None:
    """Stop stimulation at once, whoever started it."""
    stop(rig, as_json)
