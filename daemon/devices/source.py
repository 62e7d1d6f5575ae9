"""A source's process: read, publish, and reconnect when the device fails."""

import math
import time

from ...drivers.base import DeviceError, Source
from ...protocol.faults import Fault
from ..process.child import BEAT_S, RETRY_S, Child
from ..process.shared_memory import Slot

GIVE_UP_S = 2.0
"""A device that has sent nothing for this long is opened again."""


def serve(child: Child) -> None:
    name = child.name.removeprefix("source-")
    source, slots = child.config.sources[name], child.board.slots
    clocked = source.clock is not None and source.clock == child.config.stimulator.clock
    child.await_go()
    while not child.stopping:
        if clocked and slots[Slot.EPOCH_TAKEN] == slots[Slot.EPOCH_ARMED]:
            # The stimulator has had its start already, and must be armed again first.
            slots[Slot.EPOCH_FAILED] = slots[Slot.EPOCH_TAKEN]
            child.pause(BEAT_S)
            continue
        if clocked:
            slots[Slot.EPOCH_TAKEN] = slots[Slot.EPOCH_ARMED]
        try:
            # Just below ZeroMQ's thread, so that angles leave before the rest of a block is dealt with.
            child.open(source, "reader")
            fault = _stream(child, name, source, clocked)
        except DeviceError as error:
            fault = Fault("device_error", f"Source {name}: {error}")
        finally:
            child.board.until_s[child.index] = min(child.board.until_s[child.index], time.monotonic())
            child.begin_long_job()
            source.close()
        if fault:
            child.report_fault(fault, down=True)
            child.pause(RETRY_S)


def _stream(child: Child, name: str, source: Source, clocked: bool) -> Fault | None:
    board, slots, index, publish = child.board, child.board.slots, child.index, child.publisher.send
    rows = child.config.joint_rows if child.config.publisher_of("angles") == name else []
    silence_s = child.rig.safety.silence_s
    if not rows:
        slowest_hz = min((stream.rate_hz for stream in source.streams if stream.rate_hz), default=math.inf)
        silence_s = child.rig.sources[name].silence_s or max(silence_s, 2.5 / slowest_hz)
    # Between two markers there is nothing to send.
    markers_only = not rows and not any(stream.rate_hz for stream in source.streams)
    heard_s, ready = time.monotonic(), False
    while not child.stopping and not (clocked and slots[Slot.EPOCH_TAKEN] != slots[Slot.EPOCH_ARMED]):
        frames = source.read()
        board.alive_s[index] = now = time.monotonic()
        if clocked and frames:
            slots[Slot.ORIGIN_S], slots[Slot.EPOCH_RUNNING] = source.origin_s, slots[Slot.EPOCH_TAKEN]
        # Angles go first: the loop is waiting for them.
        for frame in sorted(frames, key=lambda frame: frame.topic != "angles"):
            if not frame.data.shape[1]:
                continue
            steers = bool(rows) and frame.topic == "angles"
            if steers or not rows:
                board.invalid[index], heard_s = not frame.valid, now
                if frame.valid:
                    sampled_s = min(now, frame.end_s) if steers else now
                    board.until_s[index] = sampled_s + silence_s
                    if steers:
                        board.put_angles(sampled_s, frame.data[rows, -1].tolist())
            if steers:
                slots[Slot.PUBLISHED_S] = time.monotonic()
            publish(frame)
        if markers_only:
            heard_s, board.until_s[index] = now, now + silence_s
        if heard_s == now and not ready:
            ready = True
            child.report("ready")
        if now - heard_s > GIVE_UP_S + silence_s:
            return Fault("sensor_silent", f"Source {name} sends no samples; check that its device is on.")
        child.tidy()
    return None
