"""Who holds the output on, and what their silence does.

Each process, each source and the run's owner keeps renewing a time until which it vouches for the output. The gate
fires only while the earliest of those times lies ahead. Whoever is killed, frozen or cut off stops renewing, so
the pulses end without anybody having to notice and say so.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...protocol.faults import Fault
from ..process.names import MONITOR, SOURCE, process_names
from ..rig.tables import Rig
from .thresholds import BEAT_S, CATCH_UP_S, FROZEN_S, GRACE_S, SILENT_SAMPLES

OWNER = "owner"
STOOD_STILL = Fault("process_frozen", "The gate, or the whole computer, stood still.")

Blame = Callable[[float], Fault | None]
"""The fault of whoever stopped vouching before that time."""


class Liveness:
    """The times lie in memory that all processes share. Each has one writer, and begins at 0: vouching for nothing."""

    def __init__(self, rig: Rig, allot: "Callable[[int], memoryview[float]]") -> None:
        """`allot` gives that many shared numbers."""
        # In the order of blame. The owner vouches through the supervisor, so that comes first and the owner last.
        self._places = {name: place for place, name in enumerate([*process_names(rig), OWNER])}
        self._until_s, self._invalid = allot(len(self._places)), allot(len(self._places))
        self._spans_s = dict.fromkeys(self._places, rig.safety.silence_s)
        self._spans_s[OWNER] = rig.safety.owner_silence_s
        if not rig.monitor.get("alerts", {}).get("rules"):
            # No rule waits for it, and a controller's estimate of strength changes over tens of seconds.
            # So it is killed as frozen before it would withhold a pulse.
            self._spans_s[MONITOR] = 2 * FROZEN_S

    def vouch(self, name: str, now: float) -> None:
        """A process calls this each time round its loop, and the supervisor for each heartbeat of the owner."""
        self._until_s[self._places[name]] = now + self._spans_s[name]

    def sampled(self, name: str, valid: bool, sampled_s: float, silence_s: float) -> None:
        """A source vouches only with valid samples. Being alive is not enough."""
        place = self._places[name]
        self._invalid[place] = not valid
        if valid:
            self._until_s[place] = sampled_s + silence_s

    def withdraw(self, name: str, since_s: float = 0.0) -> None:
        place = self._places[name]
        self._until_s[place] = min(self._until_s[place], since_s)

    def held_until_s(self) -> float:
        return min(self._until_s)

    def blame(self, before_s: float, owner: bool = True) -> Fault | None:
        """The fault of whoever stopped vouching before that time."""
        for name, place in self._places.items():
            if self._until_s[place] >= before_s:
                continue
            if name == OWNER:
                return (
                    Fault("owner_gone", "The client that owns the run has gone or frozen.") if owner else None
                )
            if not name.startswith(SOURCE):
                return Fault("process_frozen", f"The {name} process stopped answering.")
            source = name.removeprefix(SOURCE)
            if self._invalid[place]:
                return Fault("sensor_invalid", f"Source {source} marks its samples as invalid.")
            return Fault("sensor_silent", f"Source {source} has stopped sending samples.")
        return None


def source_silence_s(rig: Rig, source: str, rates_hz: Iterable[float], steers: bool) -> float:
    """For how long a sample vouches. Only a source that the loop does not steer by can be given longer."""
    if steers:
        return rig.safety.silence_s
    slowest_s = max((SILENT_SAMPLES / rate_hz for rate_hz in rates_hz if rate_hz), default=0.0)
    return rig.sources[source].silence_s or max(rig.safety.silence_s, slowest_s)


class Silence(NamedTuple):
    who: Fault
    latches: bool
    """If not, it only withholds pulses."""


class SilenceJudge:
    """The gate's judgement of one run."""

    def __init__(self, silence_s: float, blame: Blame) -> None:
        self._silence_s, self._blame = silence_s, blame
        self._looked_s: float | None = None
        self._patient_until_s = 0.0

    def judge(self, now: float, held_until_s: float) -> Silence | None:
        away_s = 0.0 if self._looked_s is None else now - self._looked_s
        self._looked_s = now
        if away_s > CATCH_UP_S:
            self._patient_until_s = now + CATCH_UP_S
        # The gate's own absence counts too: after a freeze of the whole computer, all the others may look fresh.
        if away_s > self._silence_s:
            return Silence(STOOD_STILL, latches=away_s > BEAT_S + self._silence_s + GRACE_S)
        if now <= held_until_s:
            return None
        # Written with `not`, so that a time that is NaN latches too.
        latches = now >= self._patient_until_s and not now <= held_until_s + GRACE_S
        # A fault names the first among those that have been silent for long, not one that has only just begun.
        return Silence(self._blame(now - GRACE_S / 2 if latches else now) or STOOD_STILL, latches)
