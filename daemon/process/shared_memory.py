"""A page of memory that all the daemon's processes share: who is alive, and the newest joint angles.

Each number has one writer, and an aligned float is written whole, so nothing is locked. Reading it wakes nobody,
and a process that dies or freezes simply stops renewing its numbers.
"""

import mmap
import os
from collections.abc import Sequence

from ...protocol.faults import Fault
from ..rig.tables import Rig
from ..safety import ledger

SIZE = 4096
OWNER = "owner"


class Slot:
    """Plain integers: looking up a member of an enum costs as much as the rest of a read."""

    TICKED_S = 0
    PUBLISHED_S = 1
    """When the source last sent angles."""
    TO_DRIVER_S = 2
    """From the latest pulse's tick to the gate's call into the driver."""
    ORIGIN_S = 3
    # A stimulator and a source on one hardware clock start together. Each opening of the stimulator is an epoch.
    EPOCH_ARMED = 4
    EPOCH_TAKEN = 5
    EPOCH_RUNNING = 6
    EPOCH_FAILED = 7
    OUTPUT_QUEUE_S = 8
    ON_INPUT_CLOCK = 9
    """1 while the pulses are timed by a source's sample clock."""
    COUNT = 10


def process_names(rig: Rig) -> list[str]:
    recorder = ["recorder"] if rig.recording.enabled else []
    return ["supervisor", "loop", "gate", *(f"source-{name}" for name in rig.sources), "monitor", *recorder]


def create() -> int:
    fd = os.memfd_create("fesd-board")
    os.ftruncate(fd, SIZE)
    return fd


class Board:
    def __init__(self, fd: int, rig: Rig) -> None:
        self.names = [*process_names(rig), OWNER]
        count, page = len(self.names), memoryview(mmap.mmap(fd, SIZE)).cast("d")
        self.slots, page = page[: Slot.COUNT], page[Slot.COUNT :]
        self.counts, page = page[: ledger.SIZE], page[ledger.SIZE :]
        """The gate's ledger."""
        self.alive_s = page[:count]
        """When each process last went round its loop."""
        self.until_s = page[count : 2 * count]
        """How long each vouches for the output. A source vouches only with valid samples."""
        self.invalid = page[2 * count : 3 * count]
        self._angles = page[3 * count : 3 * count + 1 + len(rig.joints)]

    def held_until_s(self) -> float:
        return min(self.until_s)

    def put_angles(self, t_s: float, angles_deg: Sequence[float]) -> None:
        for index, angle in enumerate(angles_deg, 1):
            self._angles[index] = angle
        # Written last and read first, so that angles are never older than their time says.
        self._angles[0] = t_s

    def angles(self) -> tuple[float, Sequence[float]]:
        return self._angles[0], self._angles[1:].tolist()

    def blame(self, before_s: float, owner: bool = True) -> Fault | None:
        """The fault of whoever stopped vouching before that time."""
        # The supervisor comes first and the owner last, since the owner vouches through it.
        for index, name in enumerate(self.names if owner else self.names[:-1]):
            if self.until_s[index] >= before_s:
                continue
            if name == OWNER:
                return Fault("owner_gone", "The client that owns the run has gone or frozen.")
            if not name.startswith("source-"):
                return Fault("process_frozen", f"The {name} process stopped answering.")
            source = name.removeprefix("source-")
            if self.invalid[index]:
                return Fault("sensor_invalid", f"Source {source} marks its samples as invalid.")
            return Fault("sensor_silent", f"Source {source} has stopped sending samples.")
        return None
