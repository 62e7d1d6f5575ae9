"""The state in plain words, with the run's progress, the reset button and who is on the rig."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QProgressBar, QSizePolicy, QWidget

from .theme import button, fill, font, label
from .wording import Words

BACKGROUNDS = {"absent": "#d3d7de", "idle": "#d5ecd9", "active": "#ffe08a", "fault": "#ffb9b3"}


class Banner(QWidget):
    def __init__(self, reset: Callable[[], None]) -> None:
        super().__init__()
        self.headline, self.detail = label(bold=True, size_px=22), label(wrap=True, size_px=14)
        self.detail.setAlignment(Qt.AlignmentFlag.AlignTop)
        # However long a text is, it moves nothing. The log has it whole.
        self.headline.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.detail.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.person = label(bold=True, size_px=18)
        self.reset = button("Reset", reset)
        self.reset.setFont(font(15, bold=True))
        self.reset.setFixedSize(130, 48)
        self._progress = QProgressBar()
        self._progress.setFixedWidth(180)
        grid = QGridLayout(self)
        grid.setContentsMargins(14, 6, 14, 4)
        grid.setVerticalSpacing(2)
        grid.setHorizontalSpacing(18)
        grid.addWidget(self.headline, 0, 0)
        grid.addWidget(self.detail, 1, 0)
        grid.addWidget(self._progress, 0, 1, 2, 1)
        grid.addWidget(self.reset, 0, 2, 2, 1)
        grid.addWidget(self.person, 0, 3, 2, 1)
        grid.setColumnStretch(0, 1)
        self._words: Words | None = None

    def say(self, words: Words, progress: float) -> None:
        self._progress.setVisible(words.mood == "active" and progress > 0)
        self._progress.setValue(round(100 * progress))
        if words != self._words:
            self._words = words
            fill(self, BACKGROUNDS[words.mood])
            self.headline.setText(words.headline)
            self.detail.setText(words.detail)
            self.reset.setVisible(words.mood == "fault")
