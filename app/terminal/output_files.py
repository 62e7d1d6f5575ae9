"""The files that a command is asked to write: their options, and whether they can be written."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ...protocol.errors import InputError

FIGURE_FORMATS = ("png", "svg", "pdf")

FigureOption = Annotated[
    Path | None, typer.Option("--figure", metavar="OUT", help="Draw a .png, .svg or .pdf.")
]
CsvOption = Annotated[Path | None, typer.Option("--csv", metavar="OUT", help="Write the results as a table.")]


def figure_format(path: Path) -> str:
    ending = path.suffix.lower().lstrip(".")
    if ending not in FIGURE_FORMATS:
        raise InputError(f"The figure {path} must end in .png, .svg or .pdf.")
    return ending


def check_outputs(inputs: Sequence[Path | None], figure: Path | None, *others: Path | None) -> None:
    """Before any work is done or anybody is stimulated, so that nothing is lost to a typing error."""
    if figure:
        figure_format(figure)
    taken = [path for path in inputs if path]
    for path in filter(None, (figure, *others)):
        if any(_same_file(path, other) for other in taken):
            raise InputError(f"{path} is an input or another output: name another file to write.")
        if not _writable(path):
            raise InputError(
                f"Cannot write {path}: name a file in a folder that exists and that you may write to."
            )
        taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


def _writable(path: Path) -> bool:
    if path.is_dir() or not path.parent.is_dir():
        return False
    return os.access(path if path.exists() else path.parent, os.W_OK)
