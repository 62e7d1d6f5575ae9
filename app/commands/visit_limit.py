from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption


def command(
    channel: Annotated[str, typer.Argument(help="The channel's name in the rig file.")],
    value: Annotated[
        str | None, typer.Argument(help="In the channel's unit, mA or µs. With 0 it gives no pulse.")
    ] = None,
    forget: Annotated[
        bool, typer.Option("--forget", help="Drop the limit, so that a channel test can go higher.")
    ] = False,
    rig: RigOption = DEFAULT_RIG,
    as_json: JsonOption = False,
) -> None:
    """Set this person's comfort limit on one channel. It can never be above the rig's."""
    from ...client import Client
    from ..terminal.visit_table import show_visit

    if forget != (value is None):
        raise InputError("Give either a value, or --forget.")
    try:
        limit = None if value is None else float(value)
    except ValueError:
        raise InputError(
            f"Write the limit as a number with a point and no unit, such as 9.75; not {value!r}."
        ) from None
    with Client(rig) as client:
        client.set_limit(channel, limit)
        show_visit(client.status(), as_json)
