"""`[monitor.nirs]`: saturation, oxygen consumption and the torque estimate NT, live."""

from ....protocol.errors import InputError
from ....protocol.frames import Frame
from ....protocol.model import Model, RigPath, Topic
from ....protocol.topics import Stream
from ....signals.evoked.follow import NirsFollower
from ....signals.evoked.predictor import OxygenMeter
from ....signals.nirs import guess_rows
from ...rig.tables import Positive, Rig
from ..estimator import Alert
from .fatigue_model import read_model
from .inputs import rows_of


class Settings(Model):
    topic: Topic = "nirs"
    channels: tuple[str, str] | None = None
    """Oxygenated and deoxygenated haemoglobin. By default they are found by name."""
    baseline: tuple[Positive, Positive] | None = None
    """Added to the two, for a device that reports changes."""
    model: RigPath | None = None


def follower_for(settings: Settings, streams: dict[str, Stream]) -> NirsFollower:
    if settings.topic not in streams:
        raise InputError(f"no source publishes {settings.topic!r}; add the NIRS channels")
    stream = streams[settings.topic]
    rows = rows_of(stream, settings.channels or ()) or guess_rows(stream.channels)
    if rows is None or rows[0] == rows[1]:
        raise InputError(
            f"channels must name oxygenated and deoxygenated haemoglobin, among {', '.join(stream.channels)}"
        )
    return NirsFollower(stream.rate_hz, rows, settings.baseline or (0.0, 0.0))


class NirsEstimator:
    def __init__(self, settings: Settings, rig: Rig, streams: dict[str, Stream]) -> None:
        self._follower = follower_for(settings, streams)
        model = settings.model and read_model(settings.model)
        oxygen = model.fit.oxygen if model else None
        if model and oxygen is None:
            raise InputError("model was fitted without NIRS; run fesd fatigue-test again")
        if len({rig.monitor.get(estimator, {}).get("model") for estimator in ("mwave", "nirs")} - {None}) > 1:
            raise InputError("model must be the same file as monitor.mwave.model")
        self._meter = OxygenMeter(oxygen)
        evoked = streams["evoked"].channels if "evoked" in streams else ()
        self._m_wave_rows = [evoked.index(name) for name in ("nt1", "elapsed_s") if oxygen and name in evoked]
        self._channel = next(
            (i for i, c in enumerate(rig.channels) if model and c.name == model.channel), None
        )
        if model and self._channel is None:
            raise InputError(
                f"model is of {model.channel!r}, which this rig lacks; run fesd fatigue-test again"
            )
        self._topic, self._sent, self._warned = settings.topic, 0, False
        unit = streams[settings.topic].units[0]
        rows = {"saturation": "", **({"vcon": unit and f"1.34 {unit}/s"} if oxygen else {})}
        rows |= {"nt2": "", "nt": ""} if self._m_wave_rows else {}
        self.inputs = (settings.topic, *(("pulses", "evoked") if oxygen else ()))
        self.streams = (Stream("oxygen", tuple(rows), tuple(rows.values()), self._follower.out_rate_hz),)

    def feed(self, frame: Frame) -> list[Frame | Alert]:
        if frame.topic == "pulses":
            for offset_s in frame.data[0, frame.data[1] == self._channel].tolist():
                self._meter.pulsed(frame.t_s + offset_s)
        elif frame.topic != self._topic:
            if self._m_wave_rows:
                self._meter.m_waves(frame.t_s, *frame.data[self._m_wave_rows, 0])
        elif len((points := self._follower.feed(frame)).t_s):
            stream, values = self.streams[0], self._meter.feed(points)
            values, t_s = values[: len(stream.channels)], float(points.t_s[0])
            items: list[Frame | Alert] = [Frame("oxygen", values, t_s, stream.rate_hz, self._sent)]
            self._sent += values.shape[1]
            if points.relative and not self._warned:
                self._warned = True
                text = "The NIRS reads 0 or less, so it reports changes; state monitor.nirs.baseline."
                items.append(Alert(text))
            return items
        return []


build = NirsEstimator
