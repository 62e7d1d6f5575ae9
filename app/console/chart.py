"""A titled plot with a key, as every panel has it."""

import html
from collections.abc import Sequence

# Before pyqtgraph, which uses whichever binding of Qt is loaded.
from PySide6.QtCore import QRectF, Qt  # isort: skip

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QPen
from PySide6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from .theme import FAINT, RULE, colour, fill, font, label
from .traces import Array

MOST_KEYS, KEY_CHARACTERS = 8, 60
"""The names share the characters, so that a key takes about two lines."""
DASHED = Qt.PenStyle.DashLine


def shorten(name: str, most: int) -> str:
    """Keeps the end, where names often differ."""
    return name if len(name) <= most else f"{name[: most - 1 - most // 3]}…{name[-(most // 3) :]}"


def pages(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


class _Curve(pg.PlotCurveItem):
    def __init__(self, box: pg.ViewBox, pen: QPen) -> None:
        self._box = box
        super().__init__(pen=pen, connect="finite")

    def boundingRect(self) -> QRectF:
        """The whole plot: finding the data's own bounds takes a fifth of a frame."""
        return self._box.viewRect()


class Chart(QWidget):
    """Its ranges are set, never found by pyqtgraph: an axis that stands still costs little to paint."""

    def __init__(self, title: str, x_unit: str = "s") -> None:
        super().__init__()
        fill(self, "white")
        self.title = label(title, bold=True)
        self.key = QLabel(textFormat=Qt.TextFormat.RichText, wordWrap=True)
        self.key.setFont(font(12))
        self.key.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.key.hide()
        self.plot = pg.PlotWidget(background="w", enableMenu=False)
        self.plot.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.plot.setMinimumSize(200, 60)
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        item = self.plot.getPlotItem()
        assert item is not None and item.vb is not None
        self.item: pg.PlotItem = item
        self.box: pg.ViewBox = item.vb
        self.box.setMouseEnabled(False, False)
        self.box.disableAutoRange()
        item.hideButtons()
        item.layout.setContentsMargins(0, 6, 14, 0)  # pyright: ignore[reportAttributeAccessIssue]
        self.left, self.bottom = item.getAxis("left"), item.getAxis("bottom")
        for axis in (self.left, self.bottom):
            axis.setPen(RULE)
            axis.setTextPen(FAINT)
            axis.setStyle(tickFont=font(11), tickLength=3, maxTickLevel=0, hideOverlappingLabels=False)
            axis.enableAutoSIPrefix(False)
        self.left.setWidth(40)
        self.bottom.tickStrings = lambda values, *_: [
            f"{round(value, 9):g} {x_unit}".strip() for value in values
        ]
        self.header = QHBoxLayout()
        self.header.addWidget(self.title)
        self.header.addStretch()
        column = QVBoxLayout(self)
        column.setContentsMargins(8, 5, 6, 4)
        column.setSpacing(1)
        column.addLayout(self.header)
        column.addWidget(self.key)
        column.addWidget(self.plot, 1)
        self._y_range = (np.nan, np.nan)

    @property
    def pixels(self) -> int:
        return max(int(self.box.width()), 100)

    def curve(
        self, tint: str, width: int = 2, style: Qt.PenStyle = Qt.PenStyle.SolidLine
    ) -> pg.PlotCurveItem:
        curve = _Curve(self.box, pg.mkPen(tint, width=width, style=style))
        self.box.addItem(curve, ignoreBounds=True)
        return curve

    def set_key(self, names: Sequence[str], note: str = "") -> None:
        """Names in the order of the colours. They are escaped: this is the console's only rich text."""
        most = KEY_CHARACTERS // max(len(names[:MOST_KEYS]), 2)
        names = [html.escape(shorten(name, most)).replace(" ", "&nbsp;") for name in names]
        entries = [
            f'<span style="color:{colour(index)}">■</span>&nbsp;{name}'
            for index, name in enumerate(names[:MOST_KEYS])
        ]
        note = html.escape(note).replace("\n", "<br>")
        if len(names) > MOST_KEYS:
            entries.append(f"and {len(names) - MOST_KEYS} more")
        self.key.setText(" &nbsp;".join([*entries, f'<span style="color:{FAINT}">{note}</span>']))
        self.key.setVisible(bool(names or note))

    def set_y(self, low: float, high: float) -> None:
        if (low, high) != self._y_range:
            self._y_range = (low, high)
            self.box.setYRange(float(low), float(high), padding=0)


def draw(curves: Sequence[pg.PlotCurveItem], x: Array, rows: Array) -> None:
    """Curves beyond the rows are emptied."""
    for index, curve in enumerate(curves):
        if index < len(rows) and np.isfinite(rows[index]).any():
            curve.setData(x, rows[index], connect="finite")
        elif curve.xData is not None and len(curve.xData):
            curve.setData([], [])
