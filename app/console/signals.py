"""The fast signals, a lane for each channel, and the M-waves cut from them."""

import numpy as np

from .chart import Chart, draw, pages, shorten
from .theme import choice, colour, unit_text
from .traces import Array, Scale, Trace

TITLES = {"emg": "EMG", "force": "Force", "nirs": "NIRS", "eng": "Nerve", "emg_voluntary": "Voluntary EMG"}
LANES = 8
WAVE_MS = (-2.0, 30.0)
ARTEFACT_MS = 2.0
STALE_S = 1.5


class Lanes(Chart):
    def __init__(self, traces: dict[str, Trace]) -> None:
        super().__init__("")
        self._pages = [
            (traces[topic], rows)
            for topic in TITLES
            if topic in traces
            for rows in pages(len(traces[topic].stream.channels), LANES)
        ]
        self.page = choice([_page_title(*page) for page in self._pages])
        self.header.addWidget(self.page)
        self.page.setVisible(len(self._pages) > 1)
        self.curves = [self.curve(colour(lane), width=1) for lane in range(LANES)]
        self.page.currentIndexChanged.connect(self._turn)
        self._turn()

    def _turn(self) -> None:
        self.trace, self.rows = self._pages[self.page.currentIndex()]
        stream = self.trace.stream
        self._units = np.array([stream.units[row] for row in self.rows])
        self._scales = {unit: Scale() for unit in self._units.tolist()}
        names = [shorten(stream.channels[row], 12) for row in self.rows]
        self.left.setTicks([[(-lane, name) for lane, name in enumerate(names)]])
        self.left.setWidth(max(40, 8 + max(map(self.key.fontMetrics().horizontalAdvance, names))))
        self.box.setXRange(-self.trace.span_s, 0, padding=0)
        self.set_y(0.5 - len(self.rows), 0.5)

    def refresh(self, now: float) -> None:
        x, data = self.trace.drawable(now, slice(self.rows.start, self.rows.stop), self.pixels)
        spans = []
        # Channels of one unit share a scale, so that they can be compared.
        for unit, scale in self._scales.items():
            half = scale.fit(data[self._units == unit], now)
            data[self._units == unit] /= 2 * half
            spans.append(f"±{half:g} {unit_text(unit)}".strip())
        self.title.setText(f"{TITLES[self.trace.stream.topic]}, {', '.join(spans[:2])} a lane")
        draw(self.curves, x, data - np.arange(len(data))[:, None])


def _page_title(trace: Trace, rows: range) -> str:
    several = len(trace.stream.channels) > LANES
    return TITLES[trace.stream.topic] + (f" {rows.start + 1}–{rows.stop}" if several else "")


class MWaves(Chart):
    """The newest response on each EMG channel of the page that `lanes` shows, unfiltered."""

    def __init__(self, traces: dict[str, Trace], lanes: Lanes) -> None:
        self._emg, self._lanes = traces["emg"], lanes
        super().__init__("M-waves", "ms")
        self._pulses, self._paired = traces["pulses"], traces.get("mwave")
        self._rows, self._scale = range(0), Scale()
        self._x_ms = np.arange(*WAVE_MS, 1000 / self._emg.stream.rate_hz)
        self.curves = [self.curve(colour(lane), width=1) for lane in range(LANES)]
        self.box.setXRange(*WAVE_MS, padding=0)

    def refresh(self, now: float) -> None:
        stream = self._emg.stream
        if self._lanes.trace is self._emg and self._rows != self._lanes.rows:
            self._rows = self._lanes.rows
            units = dict.fromkeys(unit_text(stream.units[row]) for row in self._rows)
            self.title.setText(", ".join(filter(None, ["M-waves", *units])))
        t_s, emg = self._emg.since(now - self._emg.span_s)
        waves = np.full((len(self._rows), len(self._x_ms)), np.nan)
        for wave, row in zip(waves, self._rows, strict=True):
            pulses_s = self._pulse_times(row, now - STALE_S)
            whole_s = pulses_s[pulses_s + WAVE_MS[1] / 1000 <= t_s[-1]] if len(t_s) else ()
            if len(whole_s):
                wave[:] = np.interp(max(whole_s) + self._x_ms / 1000, t_s, emg[row], left=np.nan)
        half = self._scale.fit(waves[:, self._x_ms > ARTEFACT_MS], now)
        self.set_y(-half, half)
        self.set_key((), "After the newest pulse" if np.isfinite(waves).any() else "No pulses")
        draw(self.curves, self._x_ms, waves)

    def _pulse_times(self, row: int, since_s: float) -> Array:
        """The monitor knows which muscle lies under a channel. Where it does not, any pulse will do."""
        for trace in filter(None, (self._paired, self._pulses)):
            t_s, data = trace.since(since_s)
            names = trace.stream.channels
            chosen = data[names.index("interval_s")] == 0
            if "emg_channel" in names:
                chosen &= data[names.index("emg_channel")] == row
            if chosen.any():
                return t_s[chosen]
        return np.zeros(0)
