from pathlib import Path
from typing import Annotated

import typer

from ..terminal.output import JsonOption, out, print_json


def command(
    name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")],
    as_json: JsonOption = False,
) -> None:
    """Make a CURVE key pair, for a daemon or a client on the network."""
    from ...protocol.keys import create_keys

    public, secret = create_keys(name)
    if as_json:
        print_json({"public": public, "secret": secret})
    else:
        out.print(f"Hand {public} to the other side, and keep {secret} to yourself.")
