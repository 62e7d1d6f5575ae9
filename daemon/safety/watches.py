"""Faults that show only over time: a sensor that sticks or jumps, a limb that does not answer or swings.

They need the run's target and every sample, so the loop feeds them.
"""

import math
from collections.abc import Sequence

from ...control.activity import Drive, Sense, Setup
from ...control.oscillation import OscillationMeter
from ...protocol.faults import Fault
from ..rig.tables import Rig
from .thresholds import JUMP_FLOOR_DEG, STILL_DEG, STILL_DRIVE, STILL_ERROR_DEG, STILL_S, SWING_DEG, SWING_S


class SensorWatch:
    def __init__(self, rig: Rig) -> None:
        self._names = [joint.name for joint in rig.joints]
        self._safety = rig.safety
        self._last: Sequence[float] = ()
        self._last_s = 0.0
        self._changed_s = [0.0] * len(self._names)

    def feed(self, t_s: float, angles_deg: Sequence[float]) -> Fault | None:
        last, reach = self._last, JUMP_FLOOR_DEG + self._safety.max_speed_deg_s * (t_s - self._last_s)
        self._last, self._last_s = angles_deg, t_s
        for index, (name, angle) in enumerate(zip(self._names, angles_deg, strict=True)):
            if not math.isfinite(angle):
                return Fault("sensor_invalid", f"The sensor of {name} sent {angle}.")
            if last and abs(angle - last[index]) > reach:
                return Fault("sensor_jump", f"{name} jumped from {last[index]:.1f}° to {angle:.1f}°.")
            if not last or angle != last[index]:
                self._changed_s[index] = t_s
            elif 0 < self._safety.stuck_s <= t_s - self._changed_s[index]:
                return Fault(
                    "sensor_stuck", f"{name} has read exactly {angle:.2f}° for {self._safety.stuck_s:g} s."
                )
        return None


class ResponseWatch:
    """For runs that have a target."""

    def __init__(self, setup: Setup) -> None:
        self._driven = [STILL_DRIVE * muscle.max_intensity or math.inf for muscle in setup.muscles]
        self._meter = OscillationMeter(len(setup.joints), setup.period_s)
        self._anchor: list[float] = []
        self._answered_s = self._calm_s = 0.0

    def feed(self, sense: Sense, drive: Drive) -> Fault | None:
        if drive.target_deg is None:
            self._answered_s = self._calm_s = sense.t_s
            return None
        angles, error = sense.angles_deg.tolist(), drive.target_deg - sense.angles_deg
        moved = not self._anchor or math.dist(angles, self._anchor) > STILL_DEG
        driven = any(
            level >= floor for level, floor in zip(drive.intensities.tolist(), self._driven, strict=True)
        )
        if moved or not driven or math.hypot(*error.tolist()) < STILL_ERROR_DEG:
            self._anchor, self._answered_s = angles, sense.t_s
        if self._meter.feed(error) < SWING_DEG:
            self._calm_s = sense.t_s
        if sense.t_s - self._answered_s >= STILL_S:
            return Fault(
                "no_response",
                f"The limb stayed off its target for {STILL_S:g} s without moving; check the electrodes, "
                "the sensor, and that the target is in reach.",
            )
        if sense.t_s - self._calm_s >= SWING_S:
            return Fault("oscillation", f"The limb swung by more than ±{SWING_DEG:g}° for {SWING_S:g} s.")
        return None
