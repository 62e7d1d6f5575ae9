"""All live plots of one rig, and whose turn it is to be drawn."""

from PySide6.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from ...client import Status
from .chart import Chart
from .plane import Plane
from .signals import TITLES, Lanes, MWaves
from .traces import Trace
from .trends import Angles, Fatigue, Intensities, LoopTiming


class LivePlots(QWidget):
    """A plot for which the rig has no data is left out."""

    def __init__(self, status: Status, traces: dict[str, Trace]) -> None:
        super().__init__()
        tick = traces["tick"]
        self.plane = Plane(status, tick) if status.joints else None
        angles = Angles(status, tick) if status.joints else None
        intensities = Intensities(status, tick) if status.channels else None
        self.lanes = Lanes(traces) if traces.keys() & TITLES else None
        evoked = self.lanes and status.channels and "emg" in traces
        self.m_waves = MWaves(traces, self.lanes) if self.lanes and evoked else None
        self.fatigue, timing = Fatigue(traces), LoopTiming(status, tick)
        self._turns = [
            (self.plane, angles), (self.plane, self.m_waves), (intensities, self.fatigue),
            (self.plane, angles), (self.plane, timing), (intensities, self.m_waves),
        ]  # fmt: skip
        self._frames = 0
        whole = QHBoxLayout(self)
        whole.setContentsMargins(0, 6, 0, 0)
        if status.joints:
            left = QVBoxLayout()
            _add_rows(left, ([self.plane], 8 if len(status.joints) > 1 else 2), ([angles], 3))
            whole.addLayout(left, 4)
        right = QVBoxLayout()
        _add_rows(right, ([self.lanes], 5), ([self.m_waves, self.fatigue], 3), ([intensities, timing], 3))
        whole.addLayout(right, 6)

    def refresh(self, now: float) -> None:
        """The signals in every frame; the others by turns, which evens out the frames' cost."""
        self._frames += 1
        for chart in (self.lanes, *self._turns[self._frames % len(self._turns)]):
            if chart:
                chart.refresh(now)


def _add_rows(column: QVBoxLayout, *rows: tuple[list[Chart | None], int]) -> None:
    for charts, stretch in rows:
        if any(charts):
            row = QHBoxLayout()
            for chart in filter(None, charts):
                row.addWidget(chart, 1)
            column.addLayout(row, stretch)
