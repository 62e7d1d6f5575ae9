"""Memory and CPU time of `fesd analyze emg`, with CSV and figure, on noise at 5 kHz of growing length."""

import os
import subprocess
import sys
import tempfile
import wave
from pathlib import Path

import numpy as np

RATE_HZ = 5000


def write(path: Path, channels: int, minutes: int) -> None:
    rng = np.random.default_rng(0)
    with wave.open(str(path), "wb") as file:
        file.setparams((channels, 2, RATE_HZ, 0, "NONE", ""))
        for _ in range(60 * minutes):
            file.writeframesraw(rng.normal(0, 2000, (RATE_HZ, channels)).astype("<i2").tobytes())


def main() -> None:
    print("| channels | minutes | CPU time, s | peak memory, MB |\n|---|---|---|---|")
    for channels, minutes in ((2, 15), (2, 30), (2, 60), (8, 60)):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, "in.wav"), channels, minutes)
            arguments = ["analyze", "emg", "in.wav", "--csv", "out.csv", "--figure", "out.png"]
            command = [sys.executable, "-m", "fesd.app.entry", *arguments]
            child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                sys.exit("fesd analyze emg failed.")
            cpu_s = usage.ru_utime + usage.ru_stime
            print(f"| {channels} | {minutes} | {cpu_s:.1f} | {usage.ru_maxrss * 1024 / 1e6:.0f} |")


if __name__ == "__main__":
    main()
