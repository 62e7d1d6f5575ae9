"""The floor: the daemon's two hops in bare pyzmq with no work, and a bare deadline loop. Each role is a process."""

import json
import math
import os
import random
import struct
import sys
import time

import zmq

from ...daemon.process import realtime

SAMPLE_HZ = 100
STAMP = struct.Struct("=d48x")
"""As long as a frame of two angles."""


def source(folder: str, rate_hz: float, end_s: float) -> list[float]:
    out = zmq.Context.instance().socket(zmq.PUB)
    out.bind(f"ipc://{folder}/samples")
    next_s = time.monotonic()
    while (next_s := next_s + 1 / SAMPLE_HZ) < end_s + 0.2:
        time.sleep(max(0.0, next_s - time.monotonic()))
        out.send(STAMP.pack(time.monotonic()))
    return []


def loop(folder: str, rate_hz: float, end_s: float) -> list[float]:
    samples, gate = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUSH)
    samples.connect(f"ipc://{folder}/samples")
    samples.subscribe(b"")
    gate.connect(f"ipc://{folder}/gate")
    gate.linger, next_s = 200, time.monotonic()
    while next_s < end_s:
        message = samples.recv()
        now = time.monotonic()
        transit_s = now - STAMP.unpack(message)[0]
        # Ticks fall between samples, so that neither hop finds a core that the other has just woken.
        if now >= next_s:
            next_s = max(next_s + 1 / rate_hz, now - 0.02)
            time.sleep(0.3 / SAMPLE_HZ)
            gate.send(STAMP.pack(time.monotonic() - transit_s))
    gate.send(b"")
    gate.close()
    time.sleep(0.05)
    return []


def gate(folder: str, rate_hz: float, end_s: float) -> list[float]:
    requests, paths_s = zmq.Context.instance().socket(zmq.PULL), []
    requests.bind(f"ipc://{folder}/gate")
    while message := requests.recv():
        paths_s.append(time.monotonic() - STAMP.unpack(message)[0])
    return paths_s


def deadlines(folder: str, rate_hz: float, end_s: float) -> list[float]:
    """The lateness of each tick; NaN for one that was skipped, as the daemon skips them."""
    next_s, lateness_s = time.monotonic() + random.random() / rate_hz, []
    while next_s < end_s:
        time.sleep(max(0.0, next_s - time.monotonic()))
        late_s = time.monotonic() - next_s
        skipped = int(late_s * rate_hz)
        lateness_s += [late_s, *[math.nan] * skipped]
        next_s += (1 + skipped) / rate_hz
    return lateness_s


if __name__ == "__main__":
    role, parent, folder, rate_hz, end_s = sys.argv[1:]
    realtime.die_with(int(parent))
    realtime.drop_priority()
    realtime.raise_priority("loop" if role == "deadlines" else role)
    roles = {"source": source, "loop": loop, "gate": gate, "deadlines": deadlines}
    print(json.dumps(roles[role](folder, float(rate_hz), float(end_s))), flush=True)
    os._exit(0)
