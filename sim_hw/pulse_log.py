"""The pulses that an emulated stimulator really put out, as a CSV file that grows line by line."""

import threading
from pathlib import Path
from typing import NamedTuple


class LoggedPulse(NamedTuple):
    t_s: float
    """When it began, on the host's monotonic clock."""
    channel: int
    """The stimulator's output, from 0."""
    current_mA: float
    width_us: float
    """Of the first phase."""
    net_uC: float = 0.0
    """The charge that it left behind: 0 if balanced."""


class PulseLog:
    def __init__(self, path: Path) -> None:
        self._file, self._lock = path.open("w", encoding="ascii", buffering=1), threading.Lock()
        self._file.write(",".join(LoggedPulse._fields) + "\n")

    def write(self, pulse: LoggedPulse) -> None:
        # Two decimals of current hide the last bit of a 16-bit converter, and nothing else.
        line = f"{pulse.t_s:.6f},{pulse.channel},{pulse.current_mA:.2f},{pulse.width_us:.1f},{pulse.net_uC:z.3f}\n"
        with self._lock:
            if not self._file.closed:
                self._file.write(line)

    def close(self) -> None:
        with self._lock:
            self._file.close()


def read_pulses(path: Path) -> list[LoggedPulse]:
    # What follows the last line break is a line still being written.
    rows = (line.split(",") for line in path.read_text(encoding="ascii").split("\n")[1:-1])
    return [LoggedPulse(float(t_s), int(channel), *map(float, rest)) for t_s, channel, *rest in rows]
