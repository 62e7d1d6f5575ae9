"""Memory and CPU time of `fesd analyze mwave` on long files without a trigger: 2 channels at 5 kHz."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from evoked_rig import MAX_MA, RATE_HZ, frames
from fesd.sim_hw.tissue import Tissue


def write(path: Path, minutes: int) -> None:
    """One emulated minute of stimulation with doublets, over and over."""
    fed = frames(Tissue(1, 2, RATE_HZ, MAX_MA, 0), lambda _: [25.0], 60)
    minute = np.concatenate([frame.data for frame in fed if frame.topic == "emg"], axis=1)
    np.savez(path, emg=np.tile(minute, minutes), fs=RATE_HZ)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.npz")
        for minutes in (15, 60):
            # In a process of its own, since a child starts with its parent's peak memory.
            subprocess.run([sys.executable, __file__, path, str(minutes)], check=True)
            outputs = ["--csv", path.with_suffix(".csv"), "--figure", path.with_suffix(".png")]
            command = [sys.executable, "-m", "fesd.app.entry", "analyze", "mwave", path, *outputs]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
                assert child.stdout
                found = child.stdout.read().splitlines()[0]
                usage = os.wait4(child.pid, 0)[2]
            cpu_s = usage.ru_utime + usage.ru_stime
            print(f"{minutes} min: {cpu_s:.1f} s of CPU, {usage.ru_maxrss / 1024:.0f} MB; {found}")


if __name__ == "__main__":
    write(Path(sys.argv[1]), int(sys.argv[2])) if len(sys.argv) > 1 else main()
