"""EMG, goniometers and other analog sensors, on one hardware-clocked input task."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ...protocol.frames import Frame
from ...protocol.model import Model, Name, Topic
from ...protocol.topics import Stream
from ..base import DeviceError, Finding, Source
from ..clock import ClockFollower
from .device import NiDevice
from .emergency import EmergencyLine
from .session import Session, examine
from .settings import MAX_TERMINALS, Connection, Inputs, Line, Positive

BUFFER_S = 4.0
LONGEST_READ_S = 0.2
READ_TIMEOUT_S = 0.5
"""A read that times out may have lost samples, so this is long and ends in an error."""
RATE_TOLERANCE = 2e-4
RAIL = 0.995
"""The share of its range beyond which a sensor counts as unplugged or overdriven."""
ANGLE_MEAN_S = 0.002
"""An angle is the mean over the end of its block: less noise, for a millisecond of delay."""
MODES = {"differential": "DIFF", "rse": "RSE", "nrse": "NRSE", "pseudo-differential": "PSEUDO_DIFF"}

Number = Annotated[float, Field(strict=True)]


class _Wired(Model):
    range_V: Positive = Field(default=10.0, le=60)


class Emg(_Wired):
    inputs: Inputs
    gain: Positive
    """Of the amplifier, in volts per volt."""
    names: tuple[Name, ...] | None = None

    @model_validator(mode="after")
    def _a_name_each(self) -> Self:
        if self.names is not None and len(self.names) != len(self.inputs):
            raise ValueError(f"there are {len(self.names)} names for {len(self.inputs)} inputs")
        return self


class _TwoPoint(_Wired):
    name: Name
    input: Inputs = Field(max_length=1)
    volts: tuple[Number, Number]

    def line(self, key: str) -> tuple[float, float]:
        """Slope and intercept through the two points."""
        (v0, v1), (y0, y1) = self.volts, getattr(self, key)
        if abs(v1 - v0) < 1e-6 or y0 == y1:
            raise ValueError(f"volts and {key} must each hold two different readings")
        if max(abs(v0), abs(v1)) > self.range_V:
            raise ValueError(f"volts goes beyond range_V, which is {self.range_V:g}")
        slope = (y1 - y0) / (v1 - v0)
        return slope, y0 - slope * v0


class Goniometer(_TwoPoint):
    degrees: tuple[Number, Number]

    @model_validator(mode="after")
    def _calibrated(self) -> Self:
        self.line("degrees")
        return self


class Sensor(_TwoPoint):
    topic: Topic
    unit: Name
    values: tuple[Number, Number]
    every_sample: bool = False
    """Publish at the converter's rate, instead of one mean a block."""

    @model_validator(mode="after")
    def _calibrated(self) -> Self:
        self.line("values")
        if self.topic in ("emg", "angles"):
            raise ValueError(f"topic {self.topic!r} belongs to the emg and goniometer tables")
        return self


class InputSettings(Connection):
    rate_hz: Positive = Field(default=5000.0, ge=100, le=100_000)
    block_s: Positive = Field(default=0.01, ge=0.001, le=0.04)
    terminals: Literal["differential", "rse", "nrse", "pseudo-differential"]
    emg: Emg | None = None
    goniometer: tuple[Goniometer, ...] = Field(default=(), max_length=64)
    sensors: tuple[Sensor, ...] = Field(default=(), max_length=MAX_TERMINALS)
    emergency_line: Line | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        groups = _groups(self)
        if not groups and not self.emergency_line:
            raise ValueError("there is nothing to measure: add emg, goniometer or sensors")
        self.refuse_repeats(row.terminal for rows in groups.values() for row in rows)
        for topic, rows in groups.items():
            if len({row.name for row in rows}) < len(rows):
                raise ValueError(f"two channels of {topic} have the same name")
            if len({row.every_sample for row in rows}) > 1:
                raise ValueError(f"the sensors of {topic} differ in every_sample")
        return self


@dataclass(frozen=True)
class _Row:
    terminal: str
    range_V: float
    name: str
    unit: str
    slope: float
    intercept: float
    every_sample: bool = False


def _groups(settings: InputSettings) -> dict[str, list[_Row]]:
    """By topic, in the task's order. The angles come first, since the loop waits for them."""
    groups: dict[str, list[_Row]] = {}
    for axis in settings.goniometer:
        row = _Row(axis.input[0], axis.range_V, axis.name, "deg", *axis.line("degrees"))
        groups.setdefault("angles", []).append(row)
    if emg := settings.emg:
        names = emg.names or [f"emg_{index}" for index in range(len(emg.inputs))]
        groups["emg"] = [
            _Row(terminal, emg.range_V, name, "mV", 1000 / emg.gain, 0.0, every_sample=True)
            for terminal, name in zip(emg.inputs, names, strict=True)
        ]
    for s in settings.sensors:
        row = _Row(s.input[0], s.range_V, s.name, s.unit, *s.line("values"), s.every_sample)
        groups.setdefault(s.topic, []).append(row)
    return groups


class _Topic:
    """Turns some rows of a block of volts into a frame."""

    def __init__(self, topic: str, rows: list[_Row], first_row: int, block: int, rate_hz: float) -> None:
        self._rows = slice(first_row, first_row + len(rows))
        self._slope, self._intercept = np.array([[[r.slope], [r.intercept]] for r in rows]).swapaxes(0, 1)
        # A stimulus artefact may drive EMG into the rail, which spoils only its own samples.
        self._rail_V = np.array([[np.inf if topic == "emg" else RAIL * row.range_V] for row in rows])
        self._mean_of = min(block, max(1, round(ANGLE_MEAN_S * rate_hz))) if topic == "angles" else block
        self._every_sample = rows[0].every_sample
        names, units = tuple(row.name for row in rows), tuple(row.unit for row in rows)
        self.stream = Stream(topic, names, units, rate_hz if self._every_sample else rate_hz / block)

    def frame(self, block_V: NDArray[np.float64], first: int, t_s: float, sample_s: float) -> Frame:
        volts, block = block_V[self._rows], block_V.shape[1]
        valid = bool((np.abs(volts) < self._rail_V).all())
        if not self._every_sample:
            volts = volts[:, -self._mean_of :].sum(axis=1, keepdims=True) / self._mean_of
            t_s += (block - (self._mean_of + 1) / 2) * sample_s
            first //= block
        data = (volts * self._slope + self._intercept).astype(np.float32)
        return Frame(self.stream.topic, data, t_s, self.stream.rate_hz, first, valid)


class NiInput(NiDevice, Source):
    Settings = InputSettings
    settings: InputSettings
    role = "input"
    deadline_s = 2 * READ_TIMEOUT_S

    def __init__(self, settings: InputSettings) -> None:
        super().__init__(settings)
        self._block = max(1, round(settings.block_s * settings.rate_hz))
        self._rows: list[_Row] = []
        self._topics: list[_Topic] = []
        for topic, rows in _groups(settings).items():
            self._topics.append(_Topic(topic, rows, len(self._rows), self._block, settings.rate_hz))
            self._rows += rows
        self.streams = tuple(topic.stream for topic in self._topics)
        self.clock = settings.place if self._rows else None
        self._switch = (
            EmergencyLine(settings.device, settings.emergency_line) if settings.emergency_line else None
        )
        self.emergency_stop = True if self._switch else None

    def wiring(self, joint: str) -> dict[str, Any]:
        axis = next(axis for axis in self.settings.goniometer if axis.name == joint)
        slope, intercept = axis.line("degrees")
        terminal = self.settings.full(axis.input[0]).lower()
        return {"input": terminal, "degrees per volt": round(slope, 3), "degrees at 0 V": round(intercept, 3)}

    def _start(self, session: Session) -> None:
        if self._switch:
            self._switch.start(session)
        if self._rows:
            self._start_sampling(session)

    def _start_sampling(self, session: Session) -> None:
        from nidaqmx.constants import AcquisitionType, TerminalConfiguration
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        settings, task = self.settings, session.task("ai")
        mode = TerminalConfiguration[MODES[settings.terminals]]
        for range_V, rows in groupby(self._rows, lambda row: row.range_V):
            terminals = ",".join(settings.full(row.terminal) for row in rows)
            task.ai_channels.add_ai_voltage_chan(terminals, "", mode, -range_V, range_V)
        task.timing.cfg_samp_clk_timing(settings.rate_hz, sample_mode=AcquisitionType.CONTINUOUS)
        task.in_stream.input_buf_size = 2 * self._block * round(BUFFER_S * settings.rate_hz / self._block / 2)
        self._rate_hz: float = task.timing.samp_clk_rate
        if abs(self._rate_hz / settings.rate_hz - 1) > RATE_TOLERANCE:
            raise DeviceError(
                f"The NI device {settings.place} cannot sample at {settings.rate_hz:g} Hz; "
                f"set rate_hz = {self._rate_hz:.7g}, the nearest that it can."
            )
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False
        task.start()
        self._follower, self._read = ClockFollower(time.monotonic()), 0
        self.origin_s = self._follower.origin_s

    def close(self) -> None:
        if self._session:
            self._session.close()
        self._session = None

    def read(self) -> list[Frame]:
        session = self._opened()
        if self._switch:
            # While the next block is being sampled, so that it delays no angle.
            with session.errors():
                self.emergency_stop = self._switch.is_open(wait=not self._rows)
        return self._read_samples(session) if self._rows else []

    def _read_samples(self, session: Session) -> list[Frame]:
        # Taking a whole backlog at once keeps the cost of a call from ever outrunning the device.
        backlog_s = min(time.monotonic() - self.origin_s - self._read / self._rate_hz, LONGEST_READ_S)
        count = self._block * max(1, int(backlog_s * self._rate_hz / self._block))
        volts = np.empty((len(self._rows), count))
        with session.errors():
            got = self._reader.read_many_sample(volts, count, READ_TIMEOUT_S)
        if got != count:
            raise DeviceError(f"The NI device {self.settings.place} sent {got} of {count} samples.")
        self._follower.observe((self._read + count - 1) / self._rate_hz, time.monotonic())
        self.origin_s = self._follower.origin_s
        frames = []
        for start in range(0, count, self._block):
            block, first = volts[:, start : start + self._block], self._read + start
            t_s = self.origin_s + first / self._rate_hz
            frames += [topic.frame(block, first, t_s, 1 / self._rate_hz) for topic in self._topics]
        self._read += count
        return frames

    def check(self) -> list[Finding]:
        def too_fast(device: Any) -> Iterator[str]:
            if self.settings.rate_hz > (most_hz := device.ai_max_multi_chan_rate):
                yield f"{device.name} samples at {most_hz:g} Hz at most, which is below rate_hz."

        findings = examine(self.settings, "ai", [row.terminal for row in self._rows], too_fast)
        if self._switch:
            findings += examine(self.settings, "di", [self._switch.line], lambda _: iter(()))
        return list(dict.fromkeys(findings))
