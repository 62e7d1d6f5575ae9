"""The gate's account of a run's pulses: how many were asked for, and why some did not come as asked."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from ...protocol.faults import Fault
from ...protocol.losses import CAUSES, in_words, tally

MAX_GAPS, GAPS_WINDOW_S = 10, 10.0
"""Each gap lets the limb sag and then jerks it, so more gaps than this within that time end the run."""
MAX_LOST_S, MAX_LOST_PERIODS = 0.5, 3
"""Requests that all fail for this long, and at least this many, show an output that does not work."""

RUN, ASKED = 0, 1
_PLACES = {cause: place for place, cause in enumerate(CAUSES, ASKED + 1)}
SIZE = 2 + len(CAUSES)
Counts = Any
"""`SIZE` numbers that can be changed in place: a list, or memory that the supervisor reads too."""


def read_tally(counts: Counts, run: int) -> dict[str, Any]:
    """All zeros, unless the counts are that run's."""
    values = list(map(int, counts)) if counts[RUN] == run else [0] * SIZE
    return tally(values[ASKED], {cause: values[place] for cause, place in _PLACES.items()})


class Ledger:
    def __init__(self, period_s: float, counts: Counts | None = None) -> None:
        self.counts = [0] * SIZE if counts is None else counts
        self.shortfalls: list[tuple[int, Sequence[float]]] = []
        """Periods that did not go out as requested, with the levels that did."""
        self._most_lost = max(MAX_LOST_PERIODS, round(MAX_LOST_S / period_s))
        self._gaps_s: deque[float] = deque(maxlen=MAX_GAPS + 1)
        self._lost_in_a_row = 0
        self._last_period: int | None = None
        self._last_due = 0

    def open(self, run: int) -> None:
        for place in range(SIZE):
            self.counts[place] = 0
        self.counts[RUN] = run
        self._gaps_s.clear()
        self._lost_in_a_row, self._last_period, self._last_due = 0, None, 0

    def requested(self, period: int, due: int, why_missed: str) -> None:
        """A period that brought no request counts with as many pulses as the periods around it."""
        missed = 0 if self._last_period is None else max(0, period - self._last_period - 1)
        pulses = missed * max(due, self._last_due)
        self._last_period, self._last_due = period, due
        self.counts[ASKED] += pulses + due
        self.counts[_PLACES[why_missed]] += pulses

    def lost(self, period: int, pulses: int, cause: str, channels: int) -> None:
        if pulses:
            self.counts[_PLACES[cause]] += pulses
            self.shortfalls.append((period, [0.0] * channels))
            self._lost_in_a_row += cause in ("stimulator", "late_request")

    def delivered(self, lowered: int, cause: str) -> None:
        self.counts[_PLACES[cause]] += lowered
        self._lost_in_a_row = 0

    def take_shortfalls(self) -> list[tuple[int, Sequence[float]]]:
        taken, self.shortfalls = self.shortfalls, []
        return taken

    def gap(self, now: float) -> None:
        self._gaps_s.append(now)

    def verdict(self) -> Fault | None:
        """Whether losses keep recurring."""
        if len(self._gaps_s) > MAX_GAPS and self._gaps_s[-1] - self._gaps_s[0] <= GAPS_WINDOW_S:
            what = f"The pulses were interrupted more than {MAX_GAPS} times in {GAPS_WINDOW_S:g} s."
        elif self._lost_in_a_row >= self._most_lost:
            what = f"The pulses of {self._lost_in_a_row} periods in a row were lost."
        else:
            return None
        return Fault("pulses_lost", f"{what} {in_words(read_tally(self.counts, self.counts[RUN]))}")
