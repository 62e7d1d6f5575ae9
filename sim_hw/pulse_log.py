"""The pulses that an emulated stimulator really put out, as a CSV file that grows line by line."""

import threading
from pathlib import Path
from queue import SimpleQueue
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
    """Writes from a thread of its own, since a busy disk must not stall an emulated device."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="ascii", buffering=1)
        self._file.write(",".join(LoggedPulse._fields) + "\n")
        self._pulses: SimpleQueue[LoggedPulse | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, pulse: LoggedPulse) -> None:
        self._pulses.put(pulse)

    def close(self) -> None:
        self._pulses.put(None)
        self._thread.join()

    def _drain(self) -> None:
        with self._file:
            for t_s, channel, current_mA, width_us, net_uC in iter(self._pulses.get, None):
                # Two decimals of current hide the last bit of a 16-bit converter, and nothing else.
                self._file.write(f"{t_s:.6f},{channel},{current_mA:.2f},{width_us:.1f},{net_uC:z.3f}\n")


def read_pulses(path: Path) -> list[LoggedPulse]:
    # What follows the last line break is a line still being written.
    rows = (line.split(",") for line in path.read_text(encoding="ascii").split("\n")[1:-1])
    return [LoggedPulse(float(t_s), int(channel), *map(float, rest)) for t_s, channel, *rest in rows]
