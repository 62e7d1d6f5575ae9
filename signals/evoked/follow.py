"""From the daemon's frames, with their gaps and their own clocks, to the estimators' unbroken samples."""

import re
from collections.abc import Sequence

import numpy as np

from ...protocol.frames import Frame
from ...protocol.topics import Stream
from ..nirs import Haemoglobin, Smoother, joined
from .cutting import CHANNEL, LEVEL, SAMPLE
from .monitor import Monitor, Report
from .tape import Array
from .trial import Means, Trial, TrialLog


def pair_by_name(emg: Sequence[str], muscles: Sequence[str]) -> tuple[int, ...]:
    """Per EMG channel, the muscle whose name is a word of its own (`ECR`, `emg_ECR_2`), or -1.

    Where there is one muscle and no channel bears its name, all lie over it.
    """
    longest_first = sorted(range(len(muscles)), key=lambda index: -len(muscles[index]))
    words = [(i, re.compile(rf"(?<![^\W_]){re.escape(muscles[i])}(?![^\W_])", re.I)) for i in longest_first]
    over = tuple(next((index for index, word in words if word.search(name)), -1) for name in emg)
    return (0,) * len(emg) if len(muscles) == 1 and 0 not in over else over


class Clock:
    """Relates host time to the samples since a stream's last gap, as its latest frame does."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._next: int | None = None
        self._samples, self._zero_s = 0, np.nan

    def place(self, frame: Frame) -> float | None:
        """None if the frame follows on from the last; else the seconds lost, and counting starts again."""
        lost_s = None
        if frame.first_sample != self._next:
            lost_s = 0.0 if self._next is None else max(frame.t_s - self.time_s(self._samples), 0.0)
            self._samples = 0
        self._zero_s = frame.t_s - self._samples / self._rate_hz
        self._samples += frame.data.shape[1]
        self._next = frame.first_sample + frame.data.shape[1]
        return lost_s

    def time_s(self, sample: float) -> float:
        return self._zero_s + sample / self._rate_hz

    def samples(self, t_s: Array) -> Array:
        return (t_s - self._zero_s) * self._rate_hz


def _values(frame: Frame) -> Array:
    return frame.data if frame.valid else np.full(frame.data.shape, np.nan)


class EmgFollower:
    def __init__(self, monitor: Monitor, top_charges: Sequence[float]) -> None:
        """`top_charges` holds each stimulation channel's highest current × width, in mA × µs."""
        self.monitor, self._tops = monitor, np.array(top_charges)
        self.clock = Clock(monitor.montage.rate_hz)
        self._waiting: list[Frame] = []

    def pulses(self, frame: Frame) -> None:
        if frame.approximate:
            self.monitor.distrust_timing()
        # Should the EMG stop for good, these must not pile up.
        self._waiting = [*self._waiting[-1000:], frame]

    def emg(self, frame: Frame) -> list[Report]:
        if (lost_s := self.clock.place(frame)) is not None:
            self.monitor.restart(lost_s)
        if self._waiting:
            offset_s, channel, current_mA, width_us, interval_s = np.concatenate(
                [waiting.data for waiting in self._waiting], axis=1, dtype=float
            )
            offset_s += [waiting.t_s for waiting in self._waiting for _ in range(waiting.data.shape[1])]
            table = np.array((offset_s, channel, current_mA * width_us, interval_s)).T
            table[:, SAMPLE] = self.clock.samples(offset_s)
            table[:, LEVEL] /= self._tops[table[:, CHANNEL].astype(int)]
            self.monitor.add_pulses(table)
            self._waiting = []
        return self.monitor.feed(_values(frame))


class NirsFollower:
    def __init__(self, rate_hz: float, rows: Sequence[int], baseline: Sequence[float]) -> None:
        self._rate_hz, self._rows, self._baseline = rate_hz, list(rows), np.array(baseline)[:, None]
        self._clock, self._smoother = Clock(rate_hz), Smoother(rate_hz)
        self.out_rate_hz = self._smoother.out_rate_hz

    def feed(self, frame: Frame) -> Haemoglobin:
        """The points that the frame completes, in host time."""
        if self._clock.place(frame) is not None:
            self._smoother = Smoother(self._rate_hz)
        points = self._smoother.feed(_values(frame)[self._rows] + self._baseline)
        return points._replace(t_s=points.t_s + self._clock.time_s(0))


class TrialFollower:
    """Gathers a fatigue test from the frames of EMG, pulses, force and NIRS."""

    def __init__(
        self, emg: Stream, waves: EmgFollower, row: int, nirs_topic: str, nirs: NirsFollower | None
    ) -> None:
        self.emg_name, self.channel = emg.channels[row], waves.monitor.montage.over[row]
        self.has_nirs = nirs is not None
        self.topics = (emg.topic, "pulses", "force", *((nirs_topic,) if nirs else ()))
        self._waves, self._nirs, self._log = waves, nirs, TrialLog(row, self.channel)
        self._forces: list[tuple[float, float]] = []
        self._means: Means | None = None
        self._next = -1
        self._points: list[Haemoglobin] = []

    def feed(self, frame: Frame) -> None:
        if frame.topic == "pulses":
            self._waves.pulses(frame)
        elif frame.topic == "force":
            self._force(frame)
        elif frame.topic == self.topics[0]:
            for report in self._waves.emg(frame):
                self._log.add(self._waves.clock.time_s((report.span.start + report.span.stop) / 2), report)
        elif self._nirs and len((points := self._nirs.feed(frame)).t_s):
            self._points.append(points)

    def _force(self, frame: Frame) -> None:
        if self._means is None or frame.first_sample != self._next:
            self._means = Means(frame.rate_hz, frame.t_s)
        self._next = frame.first_sample + frame.data.shape[1]
        self._forces += self._means.feed(_values(frame)[:1])

    def trial(self) -> Trial:
        return self._log.trial(np.array(self._forces), joined(self._points) if self._nirs else None)
