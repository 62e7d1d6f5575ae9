"""The stop button and its keys."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QKeyEvent, QMouseEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QApplication, QLineEdit, QPushButton

from .theme import RED, font

KEYS = (Qt.Key.Key_Escape, Qt.Key.Key_Space)
_KEY_EVENTS = (QEvent.Type.KeyPress, QEvent.Type.KeyRelease)
_WATCHED = frozenset((*_KEY_EVENTS, QEvent.Type.MouseButtonPress))


def _is_typing() -> bool:
    """In the middle of a text, Space is a space. Esc stops there too."""
    field = QApplication.focusWidget()
    return isinstance(field, QLineEdit) and bool(field.text()) and not QApplication.activePopupWidget()


class StopButton(QPushButton):
    """It acts on the press of any mouse button, and is never disabled. It takes its keys before any widget."""

    def __init__(self, stop: Callable[[], None]) -> None:
        super().__init__()
        self._stop = stop
        self.setAccessibleName("Stop")
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setStyleSheet(
            f"QPushButton {{ background: {RED}; border: 4px solid #f5c400; border-radius: 8px; }}"
            "QPushButton:pressed { background: #7d1010; }"
        )
        if app := QApplication.instance():
            app.installEventFilter(self)

    def release_keys(self) -> None:
        if app := QApplication.instance():
            app.removeEventFilter(self)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._stop()
        super().mousePressEvent(event)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() not in _WATCHED:
            return False
        popup = QApplication.activePopupWidget()
        if isinstance(event, QKeyEvent):
            if event.key() not in KEYS or (event.key() == Qt.Key.Key_Space and _is_typing()):
                return False
            pressed = event.type() == QEvent.Type.KeyPress
            self.setDown(pressed)
            if not pressed:
                return True
        elif not (popup and isinstance(event, QMouseEvent) and self._is_under(event)):
            # An open list would otherwise swallow the first click.
            return False
        self._stop()
        if popup:
            popup.close()
        return True

    def _is_under(self, event: QMouseEvent) -> bool:
        return self.rect().contains(self.mapFromGlobal(event.globalPosition().toPoint()))

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        with QPainter(self) as painter:
            painter.setPen(Qt.GlobalColor.white)
            painter.setFont(font(40, bold=True))
            painter.drawText(self.rect().adjusted(0, 0, 0, -22), Qt.AlignmentFlag.AlignCenter, "STOP")
            painter.setFont(font(14))
            painter.drawText(self.rect().adjusted(0, 46, 0, 0), Qt.AlignmentFlag.AlignCenter, "Esc or Space")
