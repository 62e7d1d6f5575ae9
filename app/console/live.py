"""All live plots of one rig, and whose turn it is to be drawn."""

from PySide6.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from ...client import Status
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
        self.fatigue, timing = Fatigue(traces), LoopTiming(tick)
        self._turns = ((angles, self.m_waves), (intensities,), (angles, self.fatigue), (intensities,))
        self._turns += ((angles, timing), (intensities,))
        self._frames = 0
        left, right, pair, whole = QVBoxLayout(), QVBoxLayout(), QHBoxLayout(), QHBoxLayout(self)
        whole.setContentsMargins(0, 6, 0, 0)
        for layout, chart, stretch in (
            (left, self.plane, 5 if len(status.joints) > 1 else 2),
            (left, angles, 3),
            (left, intensities, 3),
            (right, self.lanes, 5),
            (pair, self.m_waves, 1),
            (pair, timing, 1),
            (right if status.joints else left, self.fatigue, 3),
        ):
            if chart:
                layout.addWidget(chart, stretch)
        right.addLayout(pair, 3)
        whole.addLayout(left, 5)
        whole.addLayout(right, 6)

    def refresh(self, now: float) -> None:
        """The signals and the plane in every frame; the others by turns, which evens out the frames' cost."""
        self._frames += 1
        for chart in (self.lanes, self.plane, *self._turns[self._frames % len(self._turns)]):
            if chart:
                chart.refresh(now)
