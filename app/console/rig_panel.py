"""Everything in the window that depends on the rig: controls and meters on the left, plots on the right."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QScrollArea, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from ...client import Frame, Status
from .commands import Commands
from .controls import CalibratePage, ChannelTestPage, TrackPage
from .curves import Curves
from .live import LivePlots
from .meters import Meters
from .plane import FRESH_S
from .status_poller import View
from .theme import label
from .traces import SPANS_S, Trace

SIDE_PX = 300


def layout_of(status: Status) -> object:
    """A daemon that differs in this needs a new `RigPanel`."""
    return status.channels, status.joints, status.streams


class RigPanel(QWidget):
    def __init__(self, status: Status, commands: Commands) -> None:
        super().__init__()
        self.rig_layout = layout_of(status)
        self.traces = {stream.topic: Trace(stream) for stream in status.streams if stream.topic in SPANS_S}
        rows = self.traces["tick"].stream.channels
        self._intensity_rows = [rows.index(f"intensity_{channel.name}") for channel in status.channels]
        self._calibration: object = ()
        self.test, self.calibrate = ChannelTestPage(status, commands), CalibratePage(status, commands)
        self.track, self.meters = TrackPage(commands), Meters(status.channels)
        self.live, self.curves = LivePlots(status, self.traces), Curves()
        if self.live.plane:
            self.live.plane.aimed.connect(lambda pose: commands.update("set_target", angles_deg=pose))
        self.pages = _tabs({"Channel test": self.test, "Calibrate": self.calibrate, "Track": self.track})
        self.pages.setCurrentWidget(self.track if status.calibrated else self.test)
        self.pages.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self.views = _tabs({"Live": self.live, "Calibration": self.curves})
        self.views.setDocumentMode(True)
        side = QWidget()
        side.setFixedWidth(SIDE_PX)
        column = QVBoxLayout(side)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.pages)
        column.addWidget(label("Intensity / limit" if status.channels else "No channels", bold=True))
        column.addWidget(scrolled(self.meters), 1)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(side)
        row.addWidget(self.views, 1)

    def refresh(self, view: View, frames: list[Frame], now: float) -> None:
        for frame in frames:
            if trace := self.traces.get(frame.topic):
                trace.add(frame)
        if view.status and (view.calibration, view.why) != self._calibration:
            self._calibration = view.calibration, view.why
            self.curves.set_calibration(view.calibration, view.why)
            if self.live.plane:
                self.live.plane.set_calibration(view.calibration)
        for page in (self.test, self.calibrate, self.track):
            page.refresh(view)
        if self.live.plane:
            self.live.plane.set_steerable(self.track.follows_mouse)
        self.meters.set_levels(self.traces["tick"].newest(now - FRESH_S)[self._intensity_rows].tolist())
        if self.live.isVisible():
            self.live.refresh(now)


def scrolled(widget: QWidget) -> QScrollArea:
    area = QScrollArea(widgetResizable=True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    area.setWidget(widget)
    return area


def _tabs(pages: dict[str, QWidget]) -> QTabWidget:
    tabs = QTabWidget()
    for title, page in pages.items():
        tabs.addTab(page, title)
    return tabs
