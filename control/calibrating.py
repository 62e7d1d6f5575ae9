"""The calibration as the person feels it. For each muscle: find its threshold, ramp up and down, then step."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..protocol.errors import InputError
from ..protocol.tasks import Calibrate, Update
from .activity import Drive, Sense, Setup, Vector
from .output import Output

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
MOVED_DEG = 1.0
RAMP_ROOM, STEP_ROOM = 0.8, 0.92
"""Shares of the way from rest to the end of a joint's range."""
LOOK_AHEAD_S, STEP_LOOK_AHEAD_S = 0.3, 0.08
"""The limb goes on for about this long after the intensity stops rising, or is cut."""

Script = Generator[tuple[str, float], None, Any]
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


def sensor_noise_deg(angles_deg: Vector) -> Vector:
    """Each joint's standard deviation, from the median second difference, which slow motion leaves alone."""
    if len(angles_deg) < 3:
        return np.zeros(angles_deg.shape[1])
    return np.median(np.abs(np.diff(angles_deg, 2, axis=0)), axis=0) / (0.6745 * math.sqrt(6))


class Calibrating:
    def __init__(self, task: Calibrate, setup: Setup) -> None:
        if not setup.joints:
            raise InputError("Calibration needs joint angles: add [[joints]] to the rig file.")
        self.warnings: list[str] = []
        self._setup, self._pace, self._output = setup, SHORT if task.short else FULL, Output(setup)
        self._dt = setup.pulse_period_s
        self._low, self._high = np.array([(joint.min_deg, joint.max_deg) for joint in setup.joints]).T
        self._rest = self._velocity = np.zeros(len(setup.joints))
        self._noise_deg = 0.0
        self._muscle, self._part, self._done = 0, REST, False
        self._angles: list[list[float]] = []
        self._pulses: list[int] = []
        self._muscles: list[int] = []
        self._parts: list[str] = []
        self._levels: list[float] = []
        self._stopped_by = ["channel"] * len(setup.muscles)
        self._began, self._script = 0, self._every_muscle()

    def step(self, sense: Sense) -> Drive:
        if self._output.advance(sense.t_s) and not self._done:
            self._observe(sense.angles_deg)
            self._part, level = next(self._script, (REST, 0.0))
            wanted = [0.0] * len(self._setup.muscles)
            wanted[self._muscle] = level
            self._levels.append(float(self._output.deliver(wanted)[self._muscle]))
            self._muscles.append(self._muscle)
            self._parts.append(self._part)
        # How long a muscle takes depends on the limb, so progress within one is only an estimate.
        share = min((len(self._angles) - self._began) * self._dt / (5.5 * self._pace.rise_s), 0.99)
        progress = 1.0 if self._done else (self._muscle + share) / len(self._setup.muscles)
        phase = f"{self._setup.muscles[self._muscle].name}: {self._part}"
        return Drive(self._output.delivered, None, progress, phase, self._done)

    def update(self, update: Update) -> None:
        raise InputError(f"{update.op} does not apply to a calibration.")

    def result(self) -> dict[str, Any]:
        """A row per pulse, for `identify`."""
        return {
            "complete": self._done,
            "stopped_by": self._stopped_by.copy(),
            "pulse": self._pulses.copy(),
            "muscle": self._muscles.copy(),
            "part": self._parts.copy(),
            "intensity": self._levels.copy(),
            "angles_deg": self._angles.copy(),
        }

    def _observe(self, angles_deg: Vector) -> None:
        self._angles.append(angles_deg.tolist())
        self._pulses.append(self._output.pulse)
        back = min(self._count(0.15), len(self._angles) - 1)
        if back:
            span_s = (self._pulses[-1] - self._pulses[-1 - back]) * self._dt
            self._velocity = (angles_deg - self._angles[-1 - back]) / span_s

    def _every_muscle(self) -> Script:
        yield from self._hold(REST, 0.0, 1.0)
        self._noise_deg = math.hypot(*sensor_noise_deg(np.array(self._angles)))
        for _ in range(self._count(self._pace.pause_s * 3)):
            if self._is_still():
                break
            yield REST, 0.0
        self._rest = self._pose(0.5)
        for muscle in range(len(self._setup.muscles)):
            self._muscle, self._began = muscle, len(self._angles)
            yield from self._one_muscle()
        self._done = True

    def _one_muscle(self) -> Script:
        pace = self._pace
        base = self._pose()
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
            yield FALL, float(level) * (1.0 if self._room(STEP_LOOK_AHEAD_S) < STEP_ROOM else 0.7)
        yield from self._settle(REST, 0.0, pace.pause_s / 2)
        path = np.array(self._angles[first : first + len(levels)])
        yield from self._steps(start, np.array(levels), np.linalg.norm(path - base, axis=1))
        yield from self._settle(REST, 0.0, pace.pause_s / 2)

    def _search(self, base: Vector) -> Script:
        """Returns an intensity safely below the threshold, or None if the limb never moves."""
        top = self._setup.muscles[self._muscle].max_intensity
        growth = math.log(1 / FIRST_SHARE) / self._pace.search_s
        for pulse in range(self._count(self._pace.search_s + 0.4)):
            wanted = top * FIRST_SHARE * math.exp(growth * pulse * self._dt)
            yield SEARCH, wanted
            if math.dist(self._pose(0.1), base) > MOVED_DEG + 3 * self._noise_deg:
                return 0.8 * math.exp(-growth * LOOK_AHEAD_S) * max(self._levels[-1], top * FIRST_SHARE)
        # A channel that may only rise slowly has not reached its limit yet.
        muscle = self._setup.muscles[self._muscle]
        for _ in range(math.ceil((top - self._levels[-1]) / max(muscle.max_rise - muscle.step, muscle.step))):
            yield SEARCH, top
            if math.dist(self._pose(0.1), base) > MOVED_DEG + 3 * self._noise_deg:
                return 0.7 * self._levels[-1]
        return None

    def _rise(self, level: float) -> Script:
        pace, top = self._pace, self._setup.muscles[self._muscle].max_intensity
        growth = math.log(top / level) / pace.rise_s
        while self._output.delivered[self._muscle] < level - self._setup.muscles[self._muscle].max_rise:
            yield RISE, level
        for _ in range(self._count(pace.longest_rise_s)):
            yield RISE, level
            if self._room(LOOK_AHEAD_S) > RAMP_ROOM:
                self._stopped_by[self._muscle] = "joint"
                return
            if level >= top:
                return
            speed = max(math.hypot(*self._velocity) - 10 * self._noise_deg, 0.0)
            level = min(top, level * math.exp(growth * self._dt / (1 + speed / pace.speed_deg_s)))
        self._stopped_by[self._muscle] = "time"

    def _steps(self, start: float, levels: Vector, moved_deg: Vector) -> Script:
        """Between S_th and S_max as the ramp showed them, and no further than the last overshoot allows."""
        moved_deg = np.maximum.accumulate(moved_deg - moved_deg[: self._count(0.3)].mean())
        low, high = np.interp([0.03 * moved_deg[-1], 0.9 * moved_deg[-1]], moved_deg, levels)
        allowed_deg = 0.55 * moved_deg[-1] if self._stopped_by[self._muscle] == "joint" else math.inf
        yield from self._hold(REST, start, 0.3)
        for share in self._pace.step_shares:
            level = float(min(low + share * (high - low), np.interp(allowed_deg, moved_deg, levels)))
            used = 0.0
            for pulse in self._settle(STEP, level, self._pace.hold_s):
                yield pulse
                used = max(used, self._room(0.0))
                if self._room(STEP_LOOK_AHEAD_S) > STEP_ROOM:
                    break
            allowed_deg = np.interp(level, levels, moved_deg) * 0.85 * RAMP_ROOM / max(used, 0.01)
            yield from self._settle(RELEASE, start, self._pace.hold_s)

    def _hold(self, part: str, level: float, duration_s: float) -> Script:
        for _ in range(self._count(duration_s)):
            yield part, level

    def _settle(self, part: str, level: float, least_s: float) -> Script:
        """Hold for `least_s`, and longer while a slow limb is still on its way."""
        yield from self._hold(part, level, least_s)
        for _ in range(round((self._pace.longest_hold_s - self._pace.hold_s) / self._dt)):
            if self._is_still():
                return
            yield part, level

    def _is_still(self) -> bool:
        return np.ptp(self._angles[-self._count(0.5) :], axis=0).max() < 0.6 + 4 * self._noise_deg

    def _room(self, ahead_s: float) -> float:
        """The largest share of the way from rest to a joint's limit that the limb is about to have gone."""
        moved = self._angles[-1] + ahead_s * self._velocity - self._rest
        room = np.where(moved > 0, self._high - self._rest, self._rest - self._low)
        return float((np.abs(moved) / np.maximum(room, 1.0)).max())

    def _pose(self, over_s: float = 0.25) -> Vector:
        return np.mean(self._angles[-self._count(over_s) :], axis=0)

    def _count(self, duration_s: float) -> int:
        return max(round(duration_s / self._dt), 1)
