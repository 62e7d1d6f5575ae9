"""Tracks for half an hour beside a viewer that never reads and one that keeps reconnecting.

Usage: python benchmarks/soak.py [MINUTES]
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import zmq
from fesd.app.bench.footprint import pss_MB
from fesd.app.running_rig import RunningRig
from fesd.app.terminal.follow_run import owner
from fesd.client import Circle, Track
from fesd.client.link import connect
from fesd.daemon.loop.replay import replay
from fesd.protocol.frames import decode_json
from fesd.records.recording import open_recording


def private_MB(pids: list[int]) -> float:
    """Unlike the proportional set size, it does not change when another program loads the same libraries."""
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("Anonymous:")) * 1024 / 1e6


def soak(minutes: float) -> None:
    with tempfile.TemporaryDirectory() as folder, RunningRig(folder) as rig, owner(rig.rig_file) as client:
        status = client.status()
        pids, memory = list(status.processes.values()), []
        stuck = connect(rig.rig_file, zmq.SUB, "streams", 2)
        stuck.subscribe(b"")
        # A small circle stays in reach as the muscles tire.
        run = client.start(Track(target=Circle(radius_deg=8, cycles=6 * minutes)))
        start_s, visits = time.monotonic(), 0
        while run.active:
            with client.subscribe("emg", "angles", "tick") as viewer:
                viewer.receive()
            visits += 1
            time.sleep(0.2)
            if time.monotonic() - start_s > 60 * (len(memory) + 1):
                memory.append((private_MB(pids), pss_MB(pids)))
        timing = client.status().timing
        print(
            f"run: {run.status.outcome} {run.status.text} after {time.monotonic() - start_s:.0f} s, {visits} visits"
        )
        print(
            f"missed ticks: {timing.missed_ticks} of {timing.ticks}; err {run.status.result.get('err_cm')} cm"
        )
        print("anonymous and proportional MB by minute:", [(round(a), round(b)) for a, b in memory])
        recording, lost, due, total = open_recording(Path(status.recording or "")), Counter(), {}, Counter()
        for frame in recording.frames(["emg", "angles"]):
            lost[frame.topic] += abs(frame.first_sample - due.get(frame.topic, 0))
            due[frame.topic] = frame.first_sample + frame.data.shape[1]
            total[frame.topic] += frame.data.shape[1]
        print(f"samples recorded: {dict(total)}; lost or repeated: {dict(lost)}")
        print(replay(decode_json(message) for message in recording.messages(["step"])))


if __name__ == "__main__":
    soak(float(sys.argv[1]) if sys.argv[1:] else 30)
