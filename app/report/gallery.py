"""Saves each figure as SVG and PDF, and gives the SVG back for the page to hold."""

import base64
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from ..figures.style import save
from .markup import Html, tag


class Gallery:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: list[Path] = []

    def add(self, name: str, drawing: Figure | Callable[[Path], None], caption: str) -> Html:
        self.folder.mkdir(exist_ok=True)
        svg, pdf = self.folder / f"{name}.svg", self.folder / f"{name}.pdf"
        for path in (svg, pdf):
            save(drawing, path) if isinstance(drawing, Figure) else drawing(path)
            self.paths.append(path)
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg.read_bytes()).decode()}"
        return tag("figure", tag("img", src=source, alt=f"Figure: {name}"), tag("figcaption", caption))
