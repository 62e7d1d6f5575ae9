"""The rounds. Each measures the daemon, the floor and the peer in turn, so that all meet the same machine."""

import importlib.util
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...control.activity import Sense
from ...daemon.process.spawn import python
from ...protocol.errors import FesdError
from ..running_rig import RunningRig
from ..terminal.follow_run import owner
from .footprint import cpu_s, pss_MB
from .step import TASK, time_steps

WARM_S = 1.0
"""Left out at the start of every measurement."""
RATIOS = {
    "path_vs_bare_zmq": ("path", "path_bare_zmq", "median_ms"),
    "path_vs_ezmsg": ("path", "path_ezmsg", "median_ms"),
    "tick_p99_vs_bare_loop": ("tick_lateness", "tick_lateness_bare_loop", "p99_ms"),
    "step_vs_pinv": ("step", "pinv", "median_ms"),
    "stop_vs_import_zmq": ("stop", "import_zmq", "median_ms"),
}


@dataclass
class Measurements:
    times_s: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    missed_ticks: dict[str, int] = field(default_factory=lambda: {"fesd": 0, "bare_loop": 0})
    cpu_share: list[float] = field(default_factory=list)
    pss_MB: float = 0.0
    realtime: bool = False

    def summary(self) -> dict[str, Any]:
        times = {name: _figures(values) for name, values in self.times_s.items() if values}
        ratios = {
            name: times[ours][figure] / times[theirs][figure] if theirs in times else None
            for name, (ours, theirs, figure) in RATIOS.items()
        }
        cost = {"cpu_percent_of_one_core": 100 * float(np.mean(self.cpu_share)), "pss_MB": self.pss_MB}
        return {
            "ratios": ratios,
            "times": times,
            "missed_ticks": self.missed_ticks,
            **cost,
            "realtime": self.realtime,
        }


def _figures(times_s: list[float]) -> dict[str, float]:
    median, p99, worst = (1000 * np.percentile(times_s, [50, 99, 100])).tolist()
    return {"median_ms": median, "p99_ms": p99, "worst_ms": worst, "count": len(times_s)}


def measure(rounds: int, seconds: float, rate_hz: int, on_round: Callable[[], None]) -> Measurements:
    found = Measurements()
    with tempfile.TemporaryDirectory(prefix="fesd-") as folder, RunningRig(folder, loop_rate=rate_hz) as rig:
        for _ in range(rounds):
            senses = _daemon(found, rig.rig_file, rate_hz, seconds)
            pulse_hz, short_s = rig.client.status().pulse_rate_hz, seconds / 2 + WARM_S
            roles = [_floor(role, folder, pulse_hz, short_s) for role in ("gate", "loop", "source")]
            paths_s, _, _ = (_output(role, short_s) for role in roles)
            found.times_s["path_bare_zmq"] += paths_s[round(WARM_S * pulse_hz) :]
            if importlib.util.find_spec("ezmsg"):
                peer = python("fesd.app.bench.peer", rig.rig_file, pulse_hz, short_s, **_PIPES)
                found.times_s["path_ezmsg"] += _output(peer, short_s)[round(WARM_S * pulse_hz) :]
            steps_s, pinvs_s = time_steps(rig.rig_file, senses)
            found.times_s["step"] += steps_s
            found.times_s["pinv"] += pinvs_s
            for _ in range(3):
                found.times_s["stop"].append(
                    _time("-m", "fesd.app.entry", "stop", "--rig", str(rig.rig_file))
                )
                found.times_s["import_zmq"].append(_time("-c", "import zmq"))
            on_round()
    return found


def _daemon(found: Measurements, rig: Path, rate_hz: float, seconds: float) -> list[Sense]:
    """Tracks a circle, with a bare deadline loop beside it."""
    with owner(rig) as client, client.subscribe("tick") as ticks:
        status = client.status()
        bare = _floor("deadlines", "", rate_hz, WARM_S + seconds)
        with client.start(TASK) as run:
            time.sleep(WARM_S)
            start_s, used_s = time.monotonic(), cpu_s(status.processes.values())
            frames = []
            while (end_s := time.monotonic()) < start_s + seconds:
                time.sleep(0.5)
                frames += ticks.drain()
            found.cpu_share.append((cpu_s(status.processes.values()) - used_s) / (end_s - start_s))
            if not run.active:
                raise FesdError(f"This computer could not keep the run going. {run.status.text}")
        found.pss_MB = max(found.pss_MB, pss_MB(status.processes.values()))
        found.realtime = client.status().timing.realtime
    names = next(stream.channels for stream in status.streams if stream.topic == "tick")
    kept = [frame for frame in frames if start_s <= frame.t_s <= end_s]
    rows = dict(zip(names, np.hstack([frame.data for frame in kept]).astype(float), strict=True))
    pulsed = np.isfinite(rows["to_driver_s"])
    # A tick carries the gate's time of the pulse before it.
    transits_s, outputs_s = rows["transit_s"][pulsed][:-1], rows["to_driver_s"][pulsed][1:]
    found.times_s["path"] += (transits_s + outputs_s).tolist()
    found.times_s["path_source_to_loop"] += transits_s.tolist()
    found.times_s["path_tick_to_driver"] += outputs_s.tolist()
    found.times_s["sample_age"] += rows["sample_age_s"].tolist()
    found.times_s["tick_lateness"] += rows["lateness_s"].tolist()
    found.missed_ticks["fesd"] += kept[-1].first_sample - kept[0].first_sample + 1 - len(kept)
    bare_s = _output(bare, seconds)[-round(seconds * rate_hz) :]
    found.times_s["tick_lateness_bare_loop"] += [late_s for late_s in bare_s if not math.isnan(late_s)]
    found.missed_ticks["bare_loop"] += sum(map(math.isnan, bare_s))
    joints = len(status.joints)
    angles = [
        frame.data[joints : 2 * joints, 0].astype(float)
        for frame in frames
        if math.isfinite(frame.data[0, 0])
    ]
    # Only the ticks that bring a pulse run the control law.
    every = round(rate_hz / status.pulse_rate_hz)
    return [Sense(index / rate_hz, pose) for index, pose in enumerate(angles)][::every]


_PIPES = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def _floor(role: str, folder: str, rate_hz: float, seconds: float) -> subprocess.Popen[bytes]:
    return python(
        "fesd.app.bench.floor", role, os.getpid(), folder, rate_hz, time.monotonic() + seconds, **_PIPES
    )


def _output(process: subprocess.Popen[bytes], seconds: float) -> list[float]:
    try:
        output, errors = process.communicate(timeout=seconds + 60)
        return json.loads(output)
    except subprocess.TimeoutExpired:
        process.kill()
        raise FesdError("A comparison did not finish; is the computer overloaded?") from None
    except ValueError:
        raise FesdError(f"A comparison failed: {errors.decode()[-300:].strip()}") from None  # pyright: ignore


def _time(*arguments: str) -> float:
    """To the first output, or else the end."""
    start_s = time.perf_counter()
    with subprocess.Popen([sys.executable, "-P", *arguments], stdout=subprocess.PIPE) as process:
        assert process.stdout
        process.stdout.readline()
        return time.perf_counter() - start_s
