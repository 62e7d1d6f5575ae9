"""Silence has two stages: it withholds pulses at once, and latches a fault if it lasts."""

from collections.abc import Callable

from ...protocol.faults import Fault

GRACE_S = 0.15
"""Silence latches a fault once it has withheld pulses for this long."""
BEAT_S = 0.025
"""No process sleeps for longer."""
CATCH_UP_S = 0.1
"""After the gate has been away for longer, the others get as long to speak up: they may have stood still too."""
STOOD_STILL = Fault("process_frozen", "The gate, or the whole computer, stood still.")

Blame = Callable[[float], Fault | None]
"""The fault of whoever stopped vouching before that time."""


class Silence:
    def __init__(self, silence_s: float, blame: Blame) -> None:
        self._silence_s, self._blame = silence_s, blame
        self._looked_s: float | None = None
        self._patient_until_s = 0.0

    def begin(self) -> None:
        """The time between two runs is no absence."""
        self._looked_s = None

    def judge(self, now: float, held_until_s: float) -> tuple[Fault | None, bool]:
        """Who is silent, if anybody, and whether that latches."""
        away_s, self._looked_s = 0.0 if self._looked_s is None else now - self._looked_s, now
        if away_s > CATCH_UP_S:
            self._patient_until_s = now + CATCH_UP_S
        # The gate's own absence counts too: after a freeze of the whole computer, all the others may look fresh.
        if away_s > self._silence_s:
            return STOOD_STILL, away_s > BEAT_S + self._silence_s + GRACE_S
        if now <= held_until_s:
            return None, False
        latches = now >= self._patient_until_s and not now <= held_until_s + GRACE_S
        return self._blame(now - GRACE_S if latches else now) or STOOD_STILL, latches
