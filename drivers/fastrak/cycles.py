"""From the tracker's records, one station at a time, to timed samples of all stations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..base import DeviceError
from .codec import Record, Triple
from .kinematics import Matrix, rotation, turn_deg

RECORD_S = 1 / 120
MAX_SPEED_DEG_S, MAX_SPEED_CM_S = 2000.0, 1000.0
"""No limb is faster, so such a step is a damaged record, unless the next record bears it out."""
FLIPPED_S = 2.0
"""A receiver that started outside its hemisphere looks flipped once it is inside; only a restart tells."""
LATE_S = 0.04
CREEP = 0.05
"""The share of each cycle's lateness that is put down to the tracker's clock, and not to the host."""


class Cycle(NamedTuple):
    number: int
    t_s: float
    """When its last station was sampled."""
    attitudes: dict[int, Matrix]
    problem: str
    """Empty if it is valid."""


@dataclass
class _Pose:
    t_s: float
    position_cm: Triple
    attitude: Matrix
    flipped_s: float | None = None
    """Since when its position has come mirrored."""

    def leads_to(self, other: "_Pose", cycle_s: float) -> bool:
        passed_s = max(other.t_s - self.t_s, cycle_s)
        return (
            turn_deg(self.attitude, other.attitude) <= MAX_SPEED_DEG_S * passed_s
            and math.dist(self.position_cm, other.position_cm) <= MAX_SPEED_CM_S * passed_s
        )


class Assembler:
    def __init__(self, stations: Sequence[int]) -> None:
        self._stations = sorted(stations)
        self.cycle_s = RECORD_S * len(stations)
        self._good: dict[int, _Pose] = {}
        self._doubted: dict[int, _Pose] = {}
        self._attitudes: dict[int, Matrix] = {}
        self._problem = ""
        self._last = Cycle(-1, -math.inf, {}, "")
        self._broken = False

    def lose(self) -> None:
        """Bytes were lost, so the time since the last cycle tells how many cycles went with them."""
        self._broken = True

    def feed(self, record: Record, t_s: float) -> Cycle | None:
        """`t_s` is the latest time at which the record can have been sampled."""
        if record.station != self._stations[len(self._attitudes)]:
            self._abandon()
            if record.station != self._stations[0]:
                return None
        pose = _Pose(t_s, record.position, rotation(record.attitude_deg))
        if record.error:
            self._problem = f"station {record.station} reports error {record.error!r}"
        elif not self._plausible(record.station, pose):
            self._abandon()
            return None
        self._attitudes[record.station] = pose.attitude
        return self._finish(t_s) if len(self._attitudes) == len(self._stations) else None

    def _abandon(self) -> None:
        self._attitudes, self._problem, self._broken = {}, "", True

    def _plausible(self, station: int, pose: _Pose) -> bool:
        good, doubted = self._good.get(station), self._doubted.pop(station, None)
        mirrored = (-pose.position_cm[0], -pose.position_cm[1], -pose.position_cm[2])
        if good and math.dist(mirrored, good.position_cm) < 0.5 * math.dist(
            pose.position_cm, good.position_cm
        ):
            # Following the true position keeps the station invalid until it has come back.
            pose.position_cm = mirrored
            self._problem = f"station {station} has left its hemisphere"
            pose.flipped_s = pose.t_s if good.flipped_s is None else good.flipped_s
            if pose.t_s - pose.flipped_s > FLIPPED_S:
                raise DeviceError(
                    f"The FASTRAK's {self._problem}; move the transmitter, or correct `hemisphere`."
                )
        if good and not any(known and known.leads_to(pose, self.cycle_s) for known in (good, doubted)):
            self._doubted[station] = pose
            return False
        self._good[station] = pose
        return True

    def _finish(self, t_s: float) -> Cycle:
        last, steps = self._last, 1
        late_s = t_s - last.t_s - self.cycle_s
        if last.number >= 0 and (self._broken or late_s > LATE_S):
            steps = max(1, round((t_s - last.t_s) / self.cycle_s))
        elif last.number >= 0 and late_s > 0:
            t_s -= (1 - CREEP) * late_s
        t_s = max(t_s, last.t_s + 1e-4)
        self._last = cycle = Cycle(last.number + steps, t_s, self._attitudes, self._problem)
        self._attitudes, self._problem, self._broken = {}, "", False
        if steps > 1 or last.number < 0 or last.problem or cycle.problem:
            return cycle
        # Stations are sampled in turn. Unless the earlier ones are carried forward to the time of the last,
        # a swing of the whole arm shows up as a bend of the wrist.
        count, aligned = len(self._stations), {}
        for place, (station, attitude) in enumerate(cycle.attitudes.items()):
            aligned[station] = attitude + (count - 1 - place) / count * (attitude - last.attitudes[station])
        return cycle._replace(attitudes=aligned)
