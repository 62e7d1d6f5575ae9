from typing import Annotated

import typer

from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(
    channel: Annotated[str, typer.Argument(help="The channel's name in the rig file.")],
    rig: RigOption = DEFAULT_RIG,
    step: Annotated[
        float | None,
        typer.Option(help="Per key press, in the channel's unit. Default: 1/40 of the rig's limit."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Step one channel up by key press, to find its threshold and comfort limit. In a visit, both are saved."""
    from ..terminal.channel_test import run

    found = run(rig, channel, step)
    if as_json:
        return print_json(found)
    for name in ("threshold", "comfort_limit"):
        value = "not marked" if found[name] is None else f"{found[name]:g} {found['unit']}"
        out.print(f"{found['channel']} {name.replace('_', ' ')}: {value}")
    if found["saved"]:
        out.print(f"Saved for {found['participant']}.")
    elif found["comfort_limit"] is not None:
        out.print(
            "No visit is open, so this limit is NOT saved or enforced. Begin with: fesd visit start PARTICIPANT"
        )
    return None
