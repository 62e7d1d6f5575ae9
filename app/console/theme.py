"""Colours, and the small widgets that every part uses."""

from collections.abc import Callable, Sequence

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QFont, QPalette
from PySide6.QtWidgets import QApplication, QComboBox, QLabel, QPushButton, QWidget

INK, FAINT, RULE, PAPER, RED = "#1d2430", "#5d6675", "#c9ced6", "#f1f3f6", "#c62020"
# Okabe and Ito's palette, which colour-blind readers can tell apart, with grey and brown for its yellow and black.
_SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b", "#7a4b1e")
FONT_PX = 13


def colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def application() -> QApplication:
    """With one look on every desktop, since the colours carry meaning."""
    app = QApplication.instance() or QApplication(["fesd"])
    assert isinstance(app, QApplication)
    app.setStyle("Fusion")
    palette = QPalette(QColor("#e6e9ee"), QColor(PAPER))
    palette.setColor(QPalette.ColorRole.PlaceholderText, QColor(FAINT))
    for role in (QPalette.ColorRole.ButtonText, QPalette.ColorRole.Text, QPalette.ColorRole.WindowText):
        palette.setColor(QPalette.ColorGroup.Disabled, role, QColor("#9aa1ad"))
    app.setPalette(palette)
    app.setFont(font(FONT_PX))
    return app


def font(size_px: int, bold: bool = False) -> QFont:
    result = QApplication.font()
    result.setPixelSize(size_px)
    result.setBold(bold)
    return result


def label(text: str = "", wrap: bool = False, bold: bool = False, size_px: int = FONT_PX) -> QLabel:
    """Plain, since Qt would otherwise render a name or a mark that looks like HTML."""
    result = QLabel(text, textFormat=Qt.TextFormat.PlainText, wordWrap=wrap)
    result.setFont(font(size_px, bold))
    return result


def button(text: str, action: Callable[[], object]) -> QPushButton:
    """It never takes the focus, so no key can press it."""
    result = QPushButton(text)
    result.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    result.setMinimumHeight(28)
    result.clicked.connect(lambda: action())
    return result


def choice(texts: Sequence[str]) -> QComboBox:
    result = QComboBox(sizeAdjustPolicy=QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    result.setMinimumContentsLength(min(max(map(len, texts), default=0), 14))
    # The list drops down, instead of opening over the stop button.
    result.setStyleSheet("QComboBox { combobox-popup: 0; }")
    result.addItems(list(texts))
    result.view().setMinimumWidth(min(result.view().sizeHintForColumn(0) + 24, 500))
    return result


def fill(widget: QWidget, background: str) -> None:
    palette = widget.palette()
    palette.setColor(QPalette.ColorRole.Window, QColor(background))
    widget.setPalette(palette)
    widget.setAutoFillBackground(True)


def unit_text(unit: str) -> str:
    return {"us": "µs", "uV": "µV", "uM": "µM", "deg": "°"}.get(unit, unit)
