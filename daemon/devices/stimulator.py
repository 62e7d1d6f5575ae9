"""The stimulator between its pulses: the driver's housekeeping, and telling everybody what went out."""

import time

import numpy as np

from ...drivers.base import Delivered
from ...protocol.frames import ApproximateFrame, Frame
from ..process.child import Child
from ..process.messages import LeftClock, Shortfall
from ..process.shared_memory import Slot
from ..safety.gate import Gate
from ..safety.thresholds import BEAT_S

DRAIN_S = 0.1


class Housekeeping:
    """It runs in the gate's process, and starts no pulse."""

    def __init__(self, child: Child, gate: Gate) -> None:
        self._child, self._gate, self._stimulator = child, gate, child.config.stimulator
        self._channel_of = {channel.output - 1: index for index, channel in enumerate(child.rig.channels)}
        self._published = self._dropped = 0

    def service(self) -> float:
        """Returns when it is next due."""
        child, gate, stimulator, slots = self._child, self._gate, self._stimulator, self._child.memory.slots
        delivered, due_s = stimulator.service()
        on_clock = stimulator.clock is not None and not stimulator.left_clock
        if stimulator.left_clock and slots[Slot.ON_INPUT_CLOCK]:
            child.report(LeftClock())
        slots[Slot.ON_INPUT_CLOCK], slots[Slot.OUTPUT_QUEUE_S] = on_clock, stimulator.output_queue_s
        if delivered:
            self._publish(delivered, on_clock)
        if dropped := stimulator.dropped_pulses - self._dropped:
            self._dropped += dropped
            gate.dropped(time.monotonic(), dropped)
        for period, levels in gate.ledger.take_shortfalls():
            child.report(Shortfall(gate.run, period, levels))
        return time.monotonic() + min(due_s, BEAT_S)

    def drain(self) -> None:
        """At shutdown: pulses that are already in the device's queue belong in the recording too."""
        end_s = time.monotonic() + DRAIN_S
        while time.monotonic() < end_s:
            time.sleep(0.01)
            self.service()

    def _publish(self, delivered: list[Delivered], on_clock: bool) -> None:
        first_s = delivered[0].t_s
        rows = [
            (p.t_s - first_s, self._channel_of[p.output], p.current_mA, p.width_us, p.interval_s)
            for p in delivered
        ]
        kind, origin_s = (
            (Frame, self._child.memory.slots[Slot.ORIGIN_S]) if on_clock else (ApproximateFrame, 0.0)
        )
        self._child.publisher.send(kind("pulses", np.array(rows).T, origin_s + first_s, 0.0, self._published))
        self._published += len(delivered)
