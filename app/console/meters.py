"""A bar for each channel: its intensity now, against its limit."""

import math
from collections.abc import Sequence

from PySide6.QtCore import QRect, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from ...protocol.commands import ChannelStatus
from .theme import INK, RED, RULE, colour, unit_text

ROW_PX, BAR_PX = 28, 7
AT_LIMIT = 0.98


class Meters(QWidget):
    def __init__(self, channels: Sequence[ChannelStatus], in_visit: bool) -> None:
        super().__init__()
        self._channels, self._in_visit = channels, in_visit
        self.levels: list[float | None] = [None] * len(channels)
        self.setMinimumHeight(ROW_PX * len(channels))

    def set_levels(self, levels: Sequence[float]) -> None:
        known = [level if math.isfinite(level) else None for level in levels]
        if known != self.levels:
            self.levels = known
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            for index, (channel, level) in enumerate(zip(self._channels, self.levels, strict=True)):
                row = QRect(0, index * ROW_PX, self.width() - 4, ROW_PX)
                if row.intersects(event.rect()):
                    untested = self._in_visit and channel.comfort_limit is None
                    _paint_row(painter, row, channel, level, colour(index), untested)


def _paint_row(
    painter: QPainter, row: QRect, channel: ChannelStatus, level: float | None, tint: str, untested: bool
) -> None:
    share, metrics = min((level or 0.0) / (channel.max_intensity or math.inf), 1.0), painter.fontMetrics()
    shown = "–" if level is None else f"{level:.{int(channel.unit == 'mA')}f}"
    figures = (
        f"{'at limit: ' * (share >= AT_LIMIT)}{shown} / {channel.max_intensity:.4g} {unit_text(channel.unit)}"
    )
    figures = "untested: " * untested + figures
    room_px = row.width() - metrics.horizontalAdvance(figures) - 10
    painter.setPen(QColor(RED if share >= AT_LIMIT else INK))
    name = metrics.elidedText(channel.name, Qt.TextElideMode.ElideMiddle, room_px)
    painter.drawText(row, Qt.AlignmentFlag.AlignLeft, name)
    painter.drawText(row, Qt.AlignmentFlag.AlignRight, figures)
    top = row.bottom() - BAR_PX - 3
    painter.fillRect(0, top, row.width(), BAR_PX, QColor(RULE))
    # The stub keeps the channel's colour in view, as the key to the plot.
    painter.fillRect(0, top, max(3, round(share * row.width())), BAR_PX, QColor(tint))
