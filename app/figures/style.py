"""The style that figures share, and how they are saved. Importing this loads matplotlib."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from ...records.table import replacing
from ..terminal.output_files import figure_format

# Names come from users, and a dollar sign in one is not mathematics.
_PLAIN_TEXT: Any = {"text.parse_math": False}
RUN_STYLE: Any = _PLAIN_TEXT | {"axes.spines.top": False, "axes.spines.right": False}


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format=figure_format(path), dpi=dpi)


@contextmanager
def analysis_figure(path: Path, title: str, width_in: float, height_in: float) -> Iterator[Figure]:
    """An empty figure in small type, which is saved when the block ends."""
    with rc_context(_PLAIN_TEXT | {"font.size": 9}):
        figure = Figure((width_in, height_in), layout="constrained")
        figure.suptitle(title)
        yield figure
        save(figure, path, dpi=130)
