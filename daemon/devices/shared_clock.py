"""Starts a stimulator and a source on one hardware clock together, though each has its own process.

The output must be armed first, since the input's start is its trigger. Each arming gets the next number:

1. The gate opens the stimulator, and sets ARMED to that number.
2. The source sets TAKEN to it and opens, which starts both.
3. With its first samples the source sets RUNNING, and the gate is ready.

A trigger serves once. A source that must open again sets FAILED, which makes the gate reopen. A gate that has
reopened has raised ARMED, which makes the source reopen. Without a shared clock, neither waits for the other.
"""

from ..process.shared_memory import SharedMemory, Slot


class OutputSide:
    def __init__(self, memory: SharedMemory, shared: bool) -> None:
        """Make one after each opening of the stimulator."""
        self._slots, self._shared = memory.slots, shared
        self._slots[Slot.CLOCK_ARMED] = self._number = self._slots[Slot.CLOCK_ARMED] + 1

    def running(self) -> bool:
        return not self._shared or self._slots[Slot.CLOCK_RUNNING] == self._number

    def must_reopen(self) -> bool:
        return self._shared and self._slots[Slot.CLOCK_FAILED] == self._number


class InputSide:
    def __init__(self, memory: SharedMemory, shared: bool) -> None:
        self._slots, self._shared = memory.slots, shared

    def take_turn(self) -> bool:
        """Whether the source may open now. If not, the stimulator has been asked to arm again."""
        if not self._shared:
            return True
        slots, armed = self._slots, self._slots[Slot.CLOCK_ARMED]
        fresh = armed != slots[Slot.CLOCK_TAKEN]
        slots[Slot.CLOCK_TAKEN if fresh else Slot.CLOCK_FAILED] = armed
        return fresh

    def got_samples(self, origin_s: float) -> None:
        if self._shared:
            self._slots[Slot.ORIGIN_S], self._slots[Slot.CLOCK_RUNNING] = (
                origin_s,
                self._slots[Slot.CLOCK_TAKEN],
            )

    def must_reopen(self) -> bool:
        return self._shared and self._slots[Slot.CLOCK_TAKEN] != self._slots[Slot.CLOCK_ARMED]
