from pathlib import Path
from typing import Annotated

import typer

from ..output import JsonOption, print_json


def command(rig: Annotated[Path, typer.Argument(help="The rig file.")], as_json: JsonOption = False) -> None:
    """Run the daemon in the foreground, until Ctrl-C or SIGTERM."""
    from ...daemon.supervisor import serve

    serve(rig)
    if as_json:
        print_json({"state": "stopped"})
