"""`[[monitor.alerts.rules]]`: a threshold on any stream becomes a warning or a ramp down."""

import fnmatch
import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ....protocol.errors import InputError
from ....protocol.frames import Frame
from ....protocol.model import Model, Topic
from ....protocol.topics import Stream
from ...rig.tables import Rig, Seconds
from ..estimator import Alert

QUIET_S = 30.0
"""A rule warns of one row no more often, however the value wavers around the threshold."""
STIMULATING_S = 1.0


class Rule(Model):
    topic: Topic
    row: str = Field(default="*", max_length=200)
    """A row's name, or a pattern such as `fi_2nd_*`."""
    above: float | None = Field(default=None, strict=True)
    below: float | None = Field(default=None, strict=True)
    for_s: Seconds = Field(default=1.0, le=3600)
    action: Literal["warn", "ramp_down"] = "warn"

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give either above or below")
        return self


class Settings(Model):
    rules: tuple[Rule, ...] = Field(default=(), max_length=64)


class _Watch:
    """Counts the samples beyond the threshold since the last one within it. NaN does neither."""

    def __init__(self, key: str, rule: Rule, streams: dict[str, Stream]) -> None:
        steady = [topic for topic, stream in streams.items() if stream.rate_hz]
        if rule.topic not in steady:
            raise InputError(f"{key}.topic is {rule.topic!r}, but this rig's choices are {', '.join(steady)}")
        names = streams[rule.topic].channels
        self.rows = [row for row, name in enumerate(names) if name == rule.row] or [
            row for row, name in enumerate(names) if fnmatch.fnmatchcase(name, rule.row)
        ]
        if not self.rows:
            raise InputError(f"{key}.row is {rule.row!r}, but {rule.topic} has {', '.join(names[:24])}")
        self.rule, self.names = rule, [names[row] for row in self.rows]
        self._needed = max(math.ceil(rule.for_s * streams[rule.topic].rate_hz - 1e-6), 1)
        self._counts = np.zeros((len(self.rows), 1), int)
        self.warned_s = [-math.inf] * len(self.rows)

    def breaches(self, frame: Frame) -> list[tuple[int, float, bool]]:
        """Per row that has been beyond for long enough: its index, its value, and whether that is news."""
        values, rule = frame.data[self.rows], self.rule
        sign, limit = (-1, rule.below) if rule.above is None else (1, rule.above)
        excess = sign * (values - limit)
        totals = self._counts + np.cumsum(excess > 0, axis=1)
        counts = totals - np.maximum.accumulate(np.where(excess <= 0, totals, 0), axis=1)
        self._counts = counts[:, -1:]
        met = (counts >= self._needed) & (excess > 0)
        return [
            (row, float(values[row, met[row].argmax()]), bool((counts[row, met[row]] == self._needed).any()))
            for row in np.flatnonzero(met.any(axis=1)).tolist()
        ]

    def text(self, row: int, value: float) -> str:
        rule = self.rule
        limit = f"below {rule.below:g}" if rule.above is None else f"above {rule.above:g}"
        return f"{self.names[row]} of {rule.topic} is {value:.3g}, {limit}."


class AlertsEstimator:
    streams: tuple[Stream, ...] = ()

    def __init__(self, settings: Settings, rig: Rig, streams: dict[str, Stream]) -> None:
        self._watches = [
            _Watch(f"rules[{index}]", rule, streams) for index, rule in enumerate(settings.rules)
        ]
        self._ramp_s = rig.safety.ramp_down_s + STIMULATING_S
        self._pulsed_s = self._ramped_s = -math.inf
        self.inputs = ("pulses", *dict.fromkeys(rule.topic for rule in settings.rules))

    def feed(self, frame: Frame) -> list[Frame | Alert]:
        if frame.topic == "pulses":
            self._pulsed_s = frame.t_s
            return []
        if not frame.valid or not frame.data.shape[1]:
            return []
        alerts: list[Frame | Alert] = []
        for watch in self._watches:
            for row, value, news in watch.breaches(frame) if watch.rule.topic == frame.topic else ():
                # A run that starts while the value is still beyond is ended too; an idle rig is only warned.
                running = self._pulsed_s > max(frame.end_s - STIMULATING_S, self._ramped_s + self._ramp_s)
                if watch.rule.action == "ramp_down" and running:
                    self._ramped_s = self._pulsed_s
                    alerts.append(Alert(watch.text(row, value), ramp_down=True))
                elif news and frame.end_s - watch.warned_s[row] > QUIET_S:
                    watch.warned_s[row] = frame.end_s
                    alerts.append(Alert(watch.text(row, value)))
        return alerts


build = AlertsEstimator
