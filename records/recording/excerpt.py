"""One run or one span of a recording, which reads like a whole recording that begins there."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ...protocol.frames import Frame
from .reader import Recording, sample_times

TAIL_S = 0.15
"""A run's last pulses leave the stimulator, and are answered, within this time of its end. No run's first do."""
Event = dict[str, Any]


class Excerpt(Recording):
    """Its `frames` and `events` are cut, and so is all that is read through them."""

    def __init__(self, whole: Recording, start_s: float, end_s: float, run: Event | None = None) -> None:
        """`run` is the `run_started` event of the one run to keep."""
        super().__init__(whole.parts)
        self.start_s, self._end_s, self._number = start_s, end_s, run and run["run"]
        facts: dict[str, Any] = {"from_s": start_s - whole.start_s}
        if run:
            facts |= {
                "run": run["run"],
                **{key: run["task"].get(key, "") for key in ("kind", "name", "notes")},
            }
        self.metadata = self.metadata | {"excerpt": facts}
        for event in whole.events():
            if event["event"] == "calibrated" and event["t_s"] < start_s:
                self.metadata |= {
                    "calibration": event["calibration"],
                    "calibration_origin": event.get("origin"),
                }

    def frames(self, topics: Collection[str] | None = None) -> Iterator[Frame]:
        for frame in super().frames(topics):
            if frame.rate_hz and not self.start_s <= frame.end_s:
                continue
            if frame.t_s >= self._end_s:
                continue
            t_s = sample_times(frame, self.streams[frame.topic])
            inside = np.flatnonzero((t_s >= self.start_s) & (t_s < self._end_s))
            if len(inside):
                first = int(inside[0])
                began_s = float(t_s[first]) if frame.rate_hz else frame.t_s
                yield frame._replace(
                    data=frame.data[:, inside], t_s=began_s, first_sample=frame.first_sample + first
                )

    def events(self) -> list[Event]:
        """A run that began earlier is told of at the start, so that its pulses belong to something."""
        events = super().events()
        under_way = {e["run"] for e in events if e["event"] == "run_started" and e["t_s"] < self.start_s}
        under_way -= {e["run"] for e in events if e["event"] == "run_ended" and e["t_s"] < self.start_s}
        kept = []
        for event in events:
            opens = event["event"] == "run_started" and event["run"] in under_way
            if (opens or self.start_s <= event["t_s"] < self._end_s) and self._is_mine(event):
                kept.append(event | {"t_s": max(event["t_s"], self.start_s)})
        return kept

    def _is_mine(self, event: Event) -> bool:
        return self._number is None or event.get("run") in (None, self._number)


def cut_span(recording: Recording, from_s: float, to_s: float) -> Excerpt:
    """In seconds from the recording's start."""
    if not 0 <= from_s < to_s:
        raise InputError("A span is two times in seconds, from 0 up, with the earlier one first.")
    excerpt = Excerpt(recording, recording.start_s + from_s, recording.start_s + to_s)
    if next(excerpt.frames(), None) is None:
        length_s = max((t_s for t_s, _ in recording.arrivals()), default=math.nan) - recording.start_s
        raise InputError(f"The recording has no samples from {from_s:g} s on; it lasts {length_s:.1f} s.")
    return excerpt


def cut_trial(recording: Recording, trial: str) -> Excerpt:
    """By its name or, if no run has that name, by its number."""
    events = recording.events()
    runs = [event for event in events if event["event"] == "run_started"]
    found = [run for run in runs if trial and run["task"].get("name") == trial]
    found = found or [run for run in runs if str(run["run"]) == trial]
    if len(found) > 1:
        numbers = ", ".join(str(run["run"]) for run in found[:50])
        raise InputError(f"The runs {numbers} are all named {trial!r}; choose one by its number.")
    if not found:
        known = ", ".join(
            f"{run['run']} ({run['task'].get('name') or run['task']['kind']})" for run in runs[:50]
        )
        raise InputError(f"The recording has no run {trial!r}; it has {known or 'none'}.")
    run = found[0]
    ends_s = {event["run"]: event["t_s"] + TAIL_S for event in events if event["event"] == "run_ended"}
    start_s = max(run["t_s"], *(end_s for number, end_s in ends_s.items() if number < run["run"]), 0.0)
    return Excerpt(recording, start_s, ends_s.get(run["run"], math.inf), run)
