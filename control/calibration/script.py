"""The calibration as the person feels it. For each muscle: find its threshold, ramp up and down, then step."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..activity import Setup, Vector
from .motion import Motion

REST, SEARCH, RISE, FALL, STEP, RELEASE = (
    "rest",
    "threshold",
    "rising ramp",
    "falling ramp",
    "step",
    "release",
)
FIRST_SHARE = 0.04
"""Of the channel's limit: where the search for the threshold begins."""
RAMP_ROOM, STEP_ROOM = 0.8, 0.92
"""Shares of the way from rest to the end of a joint's range."""
LOOK_AHEAD_S, STEP_LOOK_AHEAD_S = 0.3, 0.08
"""The limb goes on for about this long after the intensity stops rising, or is cut."""

Pulses = Generator[tuple[str, float], None, Any]
"""Yields a part and an intensity for each pulse."""


@dataclass(frozen=True)
class Pace:
    """Ramps are exponential, since the width of a recruitment curve scales with its threshold."""

    search_s: float
    rise_s: float
    """The shortest rise. It slows by half while the limb moves at `speed_deg_s`."""
    speed_deg_s: float
    longest_rise_s: float
    fall_share: float
    """Of the time that the rise took."""
    step_shares: tuple[float, ...]
    hold_s: float
    longest_hold_s: float
    pause_s: float


FULL = Pace(6.0, 9.0, 6.0, 22.0, 1.0, (0.25, 0.5, 0.75), 1.25, 3.0, 1.5)
SHORT = Pace(2.8, 2.6, 20.0, 4.2, 0.6, (0.25, 0.5), 0.8, 0.8, 0.6)


class Script:
    def __init__(self, setup: Setup, pace: Pace, motion: Motion, levels: list[float]) -> None:
        """`motion` and `levels` grow by a row with each pulse; `levels` holds what the limits let through."""
        self.muscle, self.done = 0, False
        self.stopped_by = ["channel"] * len(setup.muscles)
        self._setup, self._pace, self._motion, self._levels = setup, pace, motion, levels
        self._dt, self._began = setup.pulse_period_s, 0

    @property
    def progress(self) -> float:
        # How long a muscle takes depends on the limb, so progress within one is only an estimate.
        share = min((len(self._motion.angles) - self._began) * self._dt / (5.5 * self._pace.rise_s), 0.99)
        return 1.0 if self.done else (self.muscle + share) / len(self._setup.muscles)

    def pulses(self) -> Pulses:
        yield from self._hold(REST, 0.0, 1.0)
        self._motion.take_noise()
        for _ in range(self._motion.count(self._pace.pause_s * 3)):
            if self._motion.is_still():
                break
            yield REST, 0.0
        self._motion.take_rest()
        for muscle in range(len(self._setup.muscles)):
            self.muscle, self._began = muscle, len(self._motion.angles)
            yield from self._one_muscle()
        self.done = True

    def _one_muscle(self) -> Pulses:
        pace = self._pace
        base = self._motion.pose()
        start = yield from self._search(base)
        yield from self._settle(REST, 0.0, pace.pause_s)
        if start is None:
            return
        first = len(self._levels)
        yield from self._rise(start)
        levels = self._levels[first:]
        for level in np.interp(
            np.linspace(len(levels) - 1, 0, round(len(levels) * pace.fall_share) + 1),
            range(len(levels)),
            levels,
        ):
            # A muscle that lags still pulls harder than the top of the ramp showed.
            yield FALL, float(level) * (1.0 if self._motion.room(STEP_LOOK_AHEAD_S) < STEP_ROOM else 0.7)
        yield from self._settle(REST, 0.0, pace.pause_s / 2)
        path = np.array(self._motion.angles[first : first + len(levels)])
        yield from self._steps(start, np.array(levels), np.linalg.norm(path - base, axis=1))
        yield from self._settle(REST, 0.0, pace.pause_s / 2)

    def _search(self, base: Vector) -> Pulses:
        """Returns an intensity safely below the threshold, or None if the limb never moves."""
        top = self._setup.muscles[self.muscle].max_intensity
        if not top:
            yield from self._hold(SEARCH, 0.0, 0.5)
            return None
        growth = math.log(1 / FIRST_SHARE) / self._pace.search_s
        for pulse in range(self._motion.count(self._pace.search_s + 0.4)):
            wanted = top * FIRST_SHARE * math.exp(growth * pulse * self._dt)
            yield SEARCH, wanted
            if self._motion.has_left(base):
                return 0.8 * math.exp(-growth * LOOK_AHEAD_S) * max(self._levels[-1], top * FIRST_SHARE)
        # A channel that may only rise slowly has not reached its limit yet.
        muscle = self._setup.muscles[self.muscle]
        for _ in range(math.ceil((top - self._levels[-1]) / max(muscle.max_rise - muscle.step, muscle.step))):
            yield SEARCH, top
            if self._motion.has_left(base):
                return 0.7 * self._levels[-1]
        return None

    def _rise(self, level: float) -> Pulses:
        pace, top = self._pace, self._setup.muscles[self.muscle].max_intensity
        growth = math.log(top / level) / pace.rise_s
        while self._levels[-1] < level - self._setup.muscles[self.muscle].max_rise:
            yield RISE, level
        for _ in range(self._motion.count(pace.longest_rise_s)):
            yield RISE, level
            if self._motion.room(LOOK_AHEAD_S) > RAMP_ROOM:
                self.stopped_by[self.muscle] = "joint"
                return
            if level >= top:
                return
            speed = self._motion.speed_deg_s()
            level = min(top, level * math.exp(growth * self._dt / (1 + speed / pace.speed_deg_s)))
        self.stopped_by[self.muscle] = "time"

    def _steps(self, start: float, levels: Vector, moved_deg: Vector) -> Pulses:
        """Between S_th and S_max as the ramp showed them, and no further than the last overshoot allows."""
        moved_deg = np.maximum.accumulate(moved_deg - moved_deg[: self._motion.count(0.3)].mean())
        low, high = np.interp([0.03 * moved_deg[-1], 0.9 * moved_deg[-1]], moved_deg, levels)
        allowed_deg = 0.55 * moved_deg[-1] if self.stopped_by[self.muscle] == "joint" else math.inf
        yield from self._hold(REST, start, 0.3)
        for share in self._pace.step_shares:
            level = float(min(low + share * (high - low), np.interp(allowed_deg, moved_deg, levels)))
            used = 0.0
            for pulse in self._settle(STEP, level, self._pace.hold_s):
                yield pulse
                used = max(used, self._motion.room(0.0))
                if self._motion.room(STEP_LOOK_AHEAD_S) > STEP_ROOM:
                    break
            allowed_deg = np.interp(level, levels, moved_deg) * 0.85 * RAMP_ROOM / max(used, 0.01)
            yield from self._settle(RELEASE, start, self._pace.hold_s)

    def _hold(self, part: str, level: float, duration_s: float) -> Pulses:
        for _ in range(self._motion.count(duration_s)):
            yield part, level

    def _settle(self, part: str, level: float, least_s: float) -> Pulses:
        """Hold for `least_s`, and longer while a slow limb is still on its way."""
        yield from self._hold(part, level, least_s)
        for _ in range(round((self._pace.longest_hold_s - self._pace.hold_s) / self._dt)):
            if self._motion.is_still():
                return
            yield part, level
