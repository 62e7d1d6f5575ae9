"""`[monitor.emg]`: the indices of voluntary EMG, live."""

import math
from collections import deque
from typing import Literal

import numpy as np
from pydantic import Field

from ....protocol.errors import InputError
from ....protocol.frames import Frame
from ....protocol.model import Model, Name, Topic
from ....protocol.topics import Stream
from ....signals.quality import Flag
from ....signals.voluntary import gabor
from ....signals.voluntary.expansion import BLOCK, RunningReference
from ....signals.voluntary.indices import Indices, Options
from ....signals.windows import Array
from ...rig.tables import Rig
from ..estimator import Alert
from .feeder import Estimate, Feeder
from .inputs import rows_of, sampled_stream

PULSE_WAIT_S = 0.15
"""A pulse may be reported 100 ms after the EMG around it."""
REST_MV = 0.02
PER_MV = {"V": 1e-3, "mV": 1.0, "uV": 1e3, "µV": 1e3, "μV": 1e3}
SETTLE_S, PAUSE_S = 1.0, 5.0
WARN_AFTER_S, WARN_AGAIN_S = 2.0, 300.0
COMPLAINTS = {
    Flag.CLIPPED: "clips: lower its gain",
    Flag.FLAT: "is flat: check its leads",
    Flag.HUM: "carries mains hum: check its electrodes and the ground",
}


class Settings(Model):
    topic: Topic = "emg"
    channels: tuple[Name, ...] | None = Field(default=None, min_length=1)
    band_hz: tuple[float, float] = Options.band_hz
    ar_order: int = Options.ar_order
    reference_s: float = Field(default=10.0, ge=BLOCK * Options.step_s, le=600)
    rest_arv: float | None = None
    array: Literal["monopolar", "bipolar"] | None = None
    spacing_mm: float | None = None
    force_topic: Topic | None = None


class EmgEstimator:
    def __init__(self, settings: Settings, source: Stream, force: Stream | None) -> None:
        names = settings.channels or source.channels
        rows = rows_of(source, names)
        units = [source.units[row] for row in rows]
        rest_arv = settings.rest_arv
        if rest_arv is None:
            if len(set(units)) > 1 or units[0] not in PER_MV:
                raise InputError(
                    "rest_arv is missing: the channels are not all in V, mV or uV, "
                    "so state the ARV, in their unit, below which the muscle is at rest"
                )
            rest_arv = REST_MV * PER_MV[units[0]]
        self._options = Options(
            settings.band_hz,
            ar_order=settings.ar_order,
            array=settings.array,
            spacing_mm=settings.spacing_mm,
            rest_arv=rest_arv,
        )
        self._inputs, self._rate_hz, self._reference_s = len(rows), source.rate_hz, settings.reference_s
        self._layout = layout = Indices(len(rows), source.rate_hz, self._options)
        self._labels = names[: layout.channels]
        indices = Stream("emg_indices", tuple(layout.names(names)), tuple(layout.units(units)), 10.0)
        self._emg = Feeder(rows, indices, self._start, float(layout.centres_s(0, 1)[0]), PULSE_WAIT_S)
        self._feeders = {source.topic: self._emg}
        self.streams: tuple[Stream, ...] = (indices,)
        if force:
            gabor.GaborMap(force.rate_hz)
            self.streams += (Stream("force_map", gabor.ROWS, force.units[:1] * len(gabor.ROWS), 10.0),)
            start = lambda: gabor.GaborMap(force.rate_hz).feed  # noqa: E731
            self._feeders[force.topic] = Feeder([0], self.streams[1], start, 0.0, 0.0)
        # That stream has had the evoked responses taken out.
        self.inputs = (*self._feeders, *(() if source.topic == "emg_voluntary" else ("pulses",)))
        self._pulses_s: deque[float] = deque(maxlen=50_000)
        self._bad_windows = np.zeros((len(COMPLAINTS), layout.channels), int)
        self._warned_s = dict.fromkeys(COMPLAINTS, -math.inf)

    def feed(self, frame: Frame) -> list[Frame | Alert]:
        if frame.topic == "pulses":
            self._pulses_s.extend(frame.t_s + offset_s for offset_s in frame.data[0].tolist())
            return []
        feeder = self._feeders[frame.topic]
        frames = feeder.feed(frame)
        return [*frames, *self._complaints(frames[0])] if frames and feeder is self._emg else [*frames]

    def _start(self) -> Estimate:
        spans = (round(span_s / self._options.step_s) for span_s in (self._reference_s, SETTLE_S, PAUSE_S))
        reference = RunningReference(self._layout.channels, *spans)
        indices = Indices(self._inputs, self._rate_hz, self._options, reference.standardize)

        def estimate(block: Array) -> Array:
            origin_s = self._emg.origin_s
            spent_s = origin_s + indices.windows.count * self._options.step_s - 1.0
            while self._pulses_s and self._pulses_s[0] < spent_s:
                self._pulses_s.popleft()
            return indices.blanked(indices.feed(block, np.sort(self._pulses_s) - origin_s))

        return estimate

    def _complaints(self, frame: Frame) -> list[Alert]:
        flags = frame.data[self._layout.rows["flags"]].astype(int)
        # Artefacts often clip, and a pulse train can look like hum.
        flags[flags & Flag.STIMULATED > 0] = 0
        alerts = []
        for bad, (flag, complaint) in zip(self._bad_windows, COMPLAINTS.items(), strict=True):
            bad[:] = np.where((flags & flag.value).all(axis=1), bad + flags.shape[1], 0)
            lasting = np.flatnonzero(bad >= WARN_AFTER_S * frame.rate_hz)
            if len(lasting) and frame.t_s >= self._warned_s[flag] + WARN_AGAIN_S:
                self._warned_s[flag] = frame.t_s
                names = ", ".join(self._labels[index] for index in lasting[:8])
                more = f" and {len(lasting) - 8} more" if len(lasting) > 8 else ""
                alerts.append(Alert(f"The EMG of {names}{more} {complaint}. It is not judged for fatigue."))
        return alerts


def build(settings: Settings, rig: Rig, streams: dict[str, Stream]) -> EmgEstimator:
    source = sampled_stream(streams, settings.topic)
    force = sampled_stream(streams, settings.force_topic) if settings.force_topic else None
    if settings.force_topic == settings.topic:
        raise InputError("force_topic must differ from topic")
    return EmgEstimator(settings, source, force)
