"""The peer: source, control step and gate as three ezmsg processes, at the daemon's priorities."""

import asyncio
import json
import sys
import time
from collections.abc import AsyncGenerator
from pathlib import Path

import ezmsg.core as ez
import numpy as np
from ezmsg.core.graphserver import GraphServer

from ...control.activity import Sense, Vector
from ...daemon.process import realtime
from .floor import SAMPLE_HZ
from .step import controller

Stamped = tuple[float, Vector]


class Job(ez.Settings):
    rig: Path
    rate_hz: float
    duration_s: float


class Source(ez.Unit):
    OUT = ez.OutputStream(tuple)

    @ez.publisher(OUT)
    async def sample(self) -> AsyncGenerator:
        realtime.raise_priority("source")
        next_s, noise = time.monotonic(), np.random.default_rng(0)
        while True:
            next_s += 1 / SAMPLE_HZ
            angles = noise.normal(0, 0.1, 2)
            await asyncio.sleep(next_s - time.monotonic())
            yield self.OUT, (time.monotonic(), angles)


class Loop(ez.Unit):
    SETTINGS = Job
    IN, OUT = ez.InputStream(tuple), ez.OutputStream(tuple)
    transit_s, angles = 0.0, np.zeros(0)

    @ez.subscriber(IN)
    async def take(self, message: Stamped) -> None:
        self.transit_s, self.angles = time.monotonic() - message[0], message[1].copy()

    @ez.publisher(OUT)
    async def tick(self) -> AsyncGenerator:
        job: Job = self.SETTINGS  # pyright: ignore[reportAssignmentType]
        activity = controller(job.rig)
        realtime.raise_priority("loop")
        start_s, tick = time.monotonic(), 0
        while True:
            tick += 1
            await asyncio.sleep(start_s + tick / job.rate_hz - time.monotonic())
            woke_s = time.monotonic()
            if len(self.angles):
                drive = activity.step(Sense(tick / job.rate_hz, self.angles))
                yield self.OUT, (woke_s - self.transit_s, drive.intensities)
                activity.prepare((tick + 1) / job.rate_hz)


class Gate(ez.Unit):
    SETTINGS = Job
    IN = ez.InputStream(tuple)
    paths_s: list[float] = []

    @ez.subscriber(IN)
    async def take(self, message: Stamped) -> None:
        self.paths_s.append(time.monotonic() - message[0])
        job: Job = self.SETTINGS  # pyright: ignore[reportAssignmentType]
        if len(self.paths_s) == 1:
            realtime.raise_priority("gate")
        if len(self.paths_s) == round(job.duration_s * job.rate_hz):
            print(json.dumps(self.paths_s), flush=True)
            raise ez.NormalTermination


def main(job: Job) -> None:
    # A server of its own on a free port, so that a lab's running ezmsg graph is left alone.
    server = GraphServer()
    server.start(("127.0.0.1", 0))
    source, loop, gate = Source(), Loop(job), Gate(job)
    try:
        ez.run(
            {"SOURCE": source, "LOOP": loop, "GATE": gate},
            connections=((source.OUT, loop.IN), (loop.OUT, gate.IN)),
            process_components=(source, loop, gate),
            graph_address=server.address,
        )
    finally:
        server.stop()


if __name__ == "__main__":
    realtime.drop_priority()
    main(Job(Path(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])))
