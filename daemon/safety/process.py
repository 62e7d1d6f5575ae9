"""The gate's process: the only owner of the stimulator."""

import socket
import time

import numpy as np

from ...drivers.base import Delivered, DeviceError
from ...protocol.faults import Fault
from ...protocol.frames import ApproximateFrame, Frame
from ..process.child import BEAT_S, RETRY_S, Child
from ..process.shared_memory import Slot
from ..process.sockets import request_format
from ..rig.tables import Limits
from .gate import Gate, Request

LATE_S = 0.02
"""A request that is this late silences the device."""
DRAIN_S = 0.1
_NO_CHANNELS = Limits(
    max_rate_hz=1e6, max_charge_uC=1e-9, max_density_mA_cm2=1e-9, max_on_s=1e-9, min_rest_s=1.0
)


def serve(child: Child) -> None:
    shell = _Shell(child)
    child.await_go()
    while not child.stopping:
        try:
            child.open(shell.stimulator, "gate")
            shell.run()
            fault = None
        except DeviceError as error:
            fault = Fault("device_error", f"Stimulator: {error}")
            child.report_fault(fault, down=True)
        finally:
            # Whatever ended it, the output goes to rest here, and no run survives a reopening.
            shell.gate.disarm()
            child.begin_long_job()
            shell.stimulator.close()
        if fault:
            child.pause(RETRY_S)


class _Shell:
    def __init__(self, child: Child) -> None:
        self.child, self.board, rig = child, child.board, child.rig
        self.stimulator = child.config.stimulator
        limits, device = rig.limits or _NO_CHANNELS, self.stimulator.capabilities
        self.gate = Gate(rig, limits, device, self.board.blame, self.board.counts)
        self._requests = socket.socket(fileno=child.brief["gate_fd"])
        self._requests.setblocking(False)
        self._format = request_format(len(rig.channels))
        self._channel_of = {channel.output - 1: index for index, channel in enumerate(rig.channels)}
        self._pulses = self._dropped = 0
        self._woke_s = 0.0
        self._reported: Fault | None = None

    def run(self) -> None:
        """Returns when the process is to stop, or when the source on the same clock has to start again."""
        child, gate, stimulator, slots = self.child, self.gate, self.stimulator, self.board.slots
        clocked, ready, late_s = stimulator.clock is not None, False, 1 / child.rig.pulse_rate_hz + LATE_S
        slots[Slot.EPOCH_ARMED] = epoch = slots[Slot.EPOCH_ARMED] + 1
        fds, service_s, fired_s = [child.orders_fd, self._requests.fileno()], 0.0, None
        # Orders from before the opening may name a run that the failure has ended.
        self._take_orders()
        gate.disarm()
        while not child.stopping and not (clocked and slots[Slot.EPOCH_FAILED] == epoch):
            readable = child.wait(
                fds, min(service_s, gate.ready_s if gate.pending else service_s) - time.monotonic()
            )
            if fds[0] in readable:
                self._take_orders()
            if fds[1] in readable:
                self._take_request()
            if child.rig.joints:
                gate.sense(*self.board.angles())
            child.beat(now := time.monotonic())
            pulses = gate.step(now, self.board.held_until_s())
            if pulses is not None:
                slots[Slot.TO_DRIVER_S] = time.monotonic() - self._woke_s
                gate.confirm(now, taken=stimulator.fire(pulses) is not False)
                fired_s = now
            elif fired_s is not None and (gate.run is None or now - fired_s > late_s):
                stimulator.silence()
                fired_s = None
            if gate.fault is not self._reported:
                self._report_fault()
            service_s = self._service()
            for period, levels in gate.ledger.take_shortfalls():
                child.report("shortfall", run=gate.run, period=period, levels=levels)
            if not ready and (not clocked or slots[Slot.EPOCH_RUNNING] == epoch):
                ready = True
                child.report("ready")
            child.tidy()
        stimulator.silence()
        # Pulses that are already in the device's queue belong in the recording too.
        end_s = time.monotonic() + (DRAIN_S if child.stopping else 0.0)
        while time.monotonic() < end_s:
            time.sleep(0.01)
            self._service()
        if not child.stopping:
            child.report_fault(Fault("device_error", "The stimulator lost the input's clock."), down=True)

    def _service(self) -> float:
        """Returns when it is next due."""
        stimulator, slots = self.stimulator, self.board.slots
        delivered, due_s = stimulator.service()
        on_clock = stimulator.clock is not None and not stimulator.left_clock
        if stimulator.left_clock and slots[Slot.ON_INPUT_CLOCK]:
            self.child.report("left_clock")
        slots[Slot.ON_INPUT_CLOCK], slots[Slot.OUTPUT_QUEUE_S] = on_clock, stimulator.output_queue_s
        if delivered:
            self._publish(delivered, on_clock)
        if dropped := stimulator.dropped_pulses - self._dropped:
            self._dropped += dropped
            self.gate.dropped(time.monotonic(), dropped)
        return time.monotonic() + min(due_s, BEAT_S)

    def _take_orders(self) -> None:
        for order in self.child.orders():
            if order["kind"] == "arm":
                self.gate.arm(order["run"])
            elif order["kind"] == "disarm":
                self.gate.disarm()
            elif order["kind"] == "reset":
                self.gate.reset()

    def _take_request(self) -> None:
        message = self._requests.recv(self._format.size)
        run, period, lowered, self._woke_s, expires_s, *values = self._format.unpack(message)
        count = len(values) // 2
        self.gate.submit(Request(run, expires_s, values[:count], values[count:], period, lowered))

    def _report_fault(self) -> None:
        self._reported = fault = self.gate.fault
        if fault:
            self.child.report_fault(fault)

    def _publish(self, delivered: list[Delivered], on_clock: bool) -> None:
        first_s = delivered[0].t_s
        rows = [
            (p.t_s - first_s, self._channel_of[p.output], p.current_mA, p.width_us, p.interval_s)
            for p in delivered
        ]
        kind, origin_s = (Frame, self.board.slots[Slot.ORIGIN_S]) if on_clock else (ApproximateFrame, 0.0)
        self.child.publisher.send(kind("pulses", np.array(rows).T, origin_s + first_s, 0.0, self._pulses))
        self._pulses += len(delivered)
