"""What `[monitor.units]` and `[monitor.spikes]` share: a decoder on a stream, giving discharges and rates."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ....protocol.errors import InputError
from ....protocol.frames import Frame
from ....protocol.model import Model, Name, Topic
from ....protocol.topics import Stream
from ....signals.units.decoding import Decoder, Learned
from ....signals.units.rates import RATE_HZ, RateMeter
from ..estimator import Alert
from .inputs import rows_of, sampled_stream

BATCH_S = 0.04
"""Samples are gathered for this long, since a call costs more than a sample."""


class DischargeSettings(Model):
    topic: Topic
    channels: tuple[Name, ...] | None = Field(default=None, min_length=1)
    """In the learned order. Without it, those with the learned names, or else all."""
    scale: float | None = Field(default=None, strict=True)
    """From the stream's unit to that of the learned signal."""
    window_s: float = Field(default=0.5, ge=0.05, le=60)


class DischargeEstimator:
    """After a gap, a restart or invalid samples it starts afresh, so that no jump passes for a spike."""

    def __init__(
        self,
        prefix: str,
        settings: DischargeSettings,
        streams: dict[str, Stream],
        learned: Learned,
        units: int,
        new_decoder: Callable[[], Decoder],
    ) -> None:
        source = sampled_stream(streams, settings.topic)
        if not units:
            raise InputError("the file holds no units; learn them on another recording")
        named = set(learned.channels) <= set(source.channels)
        names = settings.channels or (learned.channels if named else source.channels)
        self._rows = rows_of(source, names)
        learned.check_fits(len(names), source.rate_hz)
        if settings.scale is None and (
            conflict := learned.unit_conflict([source.units[r] for r in self._rows])
        ):
            raise InputError(f"{conflict}; set scale to the factor that converts the stream")
        self.inputs = (source.topic,)
        self.streams = (
            Stream(f"{prefix}_times", ("offset_s", "unit", "size"), ("s", "", ""), 0.0),
            Stream(f"{prefix}_rates", tuple(f"unit_{k}" for k in range(units)), ("Hz",) * units, RATE_HZ),
        )
        self._settings, self._units, self._new_decoder = settings, units, new_decoder
        self._decoder: Decoder | None = None
        self._meter = RateMeter(units, settings.window_s)
        self._held: list[NDArray[np.floating]] = []
        self._expected: int | None = None
        self._taken = self._decoded = self._discharges = self._first_column = 0
        self._origin_s, self._rate_hz = 0.0, source.rate_hz

    def feed(self, frame: Frame) -> list[Frame | Alert]:
        unbroken = frame.valid and frame.first_sample == self._expected
        frames = [] if unbroken else self._decode()
        self._expected = frame.first_sample + frame.data.shape[1] if frame.valid else None
        if not frame.valid:
            return frames
        if not unbroken:
            self._start_afresh(frame.t_s)
        # Judged by the newest frame, since clocks drift.
        self._origin_s = frame.t_s - self._taken / self._rate_hz
        self._held.append(frame.data[self._rows])
        self._taken += frame.data.shape[1]
        return frames + (self._decode() if self._taken - self._decoded >= BATCH_S * frame.rate_hz else [])

    def _start_afresh(self, t_s: float) -> None:
        if self._decoder:
            self._first_column += max(round((t_s - self._origin_s) * RATE_HZ), self._meter.columns)
        self._decoder, self._meter = self._new_decoder(), RateMeter(self._units, self._settings.window_s)
        self._taken = self._decoded = 0

    def _decode(self) -> list[Frame | Alert]:
        if not self._held or self._decoder is None:
            return []
        scale = 1.0 if self._settings.scale is None else self._settings.scale
        found = self._decoder.feed(scale * np.hstack(self._held, dtype=float))
        self._held, self._decoded = [], self._taken
        times, rates = self.streams
        frames: list[Frame | Alert] = []
        if len(found.t_s):
            first_s = float(found.t_s.min())
            table = np.array([found.t_s - first_s, found.unit, found.size])
            frames.append(Frame(times.topic, table, self._origin_s + first_s, 0.0, self._discharges))
            self._discharges += len(found.t_s)
        column = self._meter.columns
        rates_hz = self._meter.feed(found, self._taken / self._rate_hz - self._decoder.latency_s)
        if rates_hz.size:
            t_s = self._origin_s + (column + 1) / RATE_HZ
            frames.append(Frame(rates.topic, rates_hz, t_s, RATE_HZ, self._first_column + column))
        return frames
