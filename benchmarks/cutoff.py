"""Each fault against each stimulator: the time from the fault to the last pulse that the emulated device put out.

Usage: python benchmarks/cutoff.py [REPEATS [DEVICES ...]]
"""

import contextlib
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

from fesd.app.running_rig import RunningRig
from fesd.client import FesdError, InputError

DEVICES = ("isolators", "modulator", "rehastim2", "p24")
SIGNALS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}
INJECTED = (
    *(("sensor", name) for name in ("silent", "invalid", "nan", "jump", "stuck", "unplug")),
    *(
        ("stimulator", name)
        for name in ("unplug", "stall", "electrode", "emergency_switch", "fifo_underflow")
    ),
    ("daq", "overflow"),
    *(("limb", name) for name in ("pushed", "detached", "oscillation")),
)
Cause = Callable[[RunningRig, int], object]
"""Given the rig and the owner's process id, brings the fault about."""
UNLIMITED = resource.RLIM_INFINITY


def causes(processes: list[str]) -> Iterator[tuple[str, Cause]]:
    yield "stop command", lambda rig, _: rig.client.stop()
    for how, number in SIGNALS.items():
        yield f"owner {how}", lambda _, owner, number=number: os.kill(owner, number)
        for name in processes:
            yield f"{name} {how}", lambda _, __, name=name, number=number: os.kill(pids[name], number)
    for device, fault in INJECTED:
        yield f"{device} {fault}", lambda rig, _, device=device, fault=fault: rig.inject(fault, device)
    yield "disk full", lambda *_: resource.prlimit(pids["recorder"], resource.RLIMIT_FSIZE, (1, UNLIMITED))


pids: dict[str, int] = {}


def trial(rig: RunningRig, cause: Cause) -> tuple[float, str]:
    pids.update(rig.client.status().processes)
    count = len(rig.pulses())
    command = [
        sys.executable,
        "-m",
        "fesd.app.entry",
        "track",
        "--rig",
        rig.rig_file,
        "--radius=15",
        "--cycles=9",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as owner:
        try:
            while len(rig.pulses()) < count + 10:
                if owner.poll() is not None:
                    raise RuntimeError(owner.communicate()[1])
                time.sleep(0.1)
            time.sleep(0.2 + 0.05 * random.random())
            began_s = time.monotonic()
            cause(rig, owner.pid)
            while time.monotonic() - max(began_s, rig.pulses()[-1].t_s) < 0.6:
                time.sleep(0.2)
            # Whatever was frozen or cut off comes back, and must bring no pulse with it.
            for pid in pids.values():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)
                    resource.prlimit(pid, resource.RLIMIT_FSIZE, (UNLIMITED, UNLIMITED))
            owner.send_signal(signal.SIGCONT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                owner.wait(8)
            rig.undo()
            time.sleep(0.3)
        finally:
            owner.kill()
    last_s = rig.pulses()[-1].t_s - began_s
    if rig.daemon.poll() is not None:
        return last_s, "(daemon gone)"
    name = rig.client.status().fault_name or "(no fault)"
    return last_s, name


def recover(rig: RunningRig) -> None:
    """A device may report a second failure while it reconnects."""
    for _ in range(2):
        rig.client.reset()
        time.sleep(0.3)


def measure(devices: str, repeats: int) -> Iterator[tuple[str, float, set[str]]]:
    with contextlib.ExitStack() as stack:

        def fresh() -> RunningRig:
            stack.close()
            return stack.enter_context(
                RunningRig(stack.enter_context(tempfile.TemporaryDirectory()), devices=devices)
            )

        rig = fresh()
        for label, cause in causes(list(rig.client.status().processes)):
            trials = []
            for _ in range(repeats):
                try:
                    trials.append(trial(rig, cause))
                except RuntimeError as error:
                    print(f"{devices}: a run ended before its fault was due: {error}", flush=True)
                    recover(rig)
                except InputError:
                    rig.wait_for("fault")
                    recover(rig)
                    break
                try:
                    recover(rig)
                except FesdError:
                    rig = fresh()
            if trials:
                yield label, max(last_s for last_s, _ in trials), {name for _, name in trials}


if __name__ == "__main__":
    for devices in sys.argv[2:] or DEVICES:
        for label, worst_s, names in measure(devices, int(sys.argv[1]) if sys.argv[1:] else 3):
            print(
                f"{devices:<10} {label:<30} {max(0.0, 1000 * worst_s):6.0f} ms  {', '.join(sorted(names))}",
                flush=True,
            )
