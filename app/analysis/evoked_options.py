"""The options that `fesd analyze mwave` and `fesd analyze nirs` share."""

from pathlib import Path
from typing import Annotated

import typer

ForceOption = Annotated[
    str | None,
    typer.Option(
        "--force", metavar="NAME", help="Fit this force channel, over the longest steady stimulation."
    ),
]
ModelOption = Annotated[
    Path | None, typer.Option("--model", metavar="FILE", help="Try this saved model on the file.")
]
SaveOption = Annotated[
    Path | None, typer.Option("--save", metavar="OUT", help="With --force, save the model for live use.")
]
