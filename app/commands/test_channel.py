from typing import Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(
    channel: Annotated[str, typer.Argument(help="The channel's name in the rig file.")],
    rig: RigOption = DEFAULT_RIG,
    step: Annotated[
        float | None, typer.Option(help="Per key press, in the channel's unit. Default: 1/40 of its limit.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Step one channel up by key press, to find its threshold and comfort limit."""
    from ..terminal.channel_test import run

    found = run(rig, channel, step)
    if as_json:
        return print_json(found)
    for name in ("threshold", "comfort_limit"):
        value = "not marked" if found[name] is None else f"{found[name]:g} {found['unit']}"
        out.print(f"{found['channel']} {name.replace('_', ' ')}: {value}")
    if found["comfort_limit"] is not None:
        key = "max_current_mA" if found["unit"] == "mA" else "max_width_us"
        out.print(
            f"Set {key} = {found['comfort_limit']:g} for this channel in {rig}, and restart the daemon."
        )
    return None
