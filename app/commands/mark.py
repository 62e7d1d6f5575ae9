from typing import Annotated

import typer

from ...protocol.errors import InputError
from ..terminal.output import DEFAULT_RIG, JsonOption, RigOption, out, print_json


def command(
    words: Annotated[list[str], typer.Argument(metavar="TEXT", help="Up to 1000 characters.")],
    rig: RigOption = DEFAULT_RIG,
    as_json: JsonOption = False,
) -> None:
    """Put a note into the recording, with its time."""
    from ...client import Client

    if not 0 < len(text := " ".join(words).strip()) <= 1000:
        raise InputError(f"A mark has 1 to 1000 characters, and this one has {len(text)}.")
    with Client(rig) as client:
        client.mark(text)
        recording = client.status().recording
    if as_json:
        print_json({"text": text, "recording": recording})
    else:
        out.print(
            f"Marked in {recording}"
            if recording
            else "The rig is not recording, so only its viewers saw this."
        )
