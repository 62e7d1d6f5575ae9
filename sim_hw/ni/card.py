"""A multifunction DAQ card in the manner of the X Series: its pins, who holds them, and its faults."""

import math
import re
import threading
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .loads import Load
from .sensors import Inputs
from .tasks import BUFFER_EMPTY, FIFO_EMPTY, Refusal, Task, coerce_rate, quantize

NAME = "Dev1"
PINS = {"ai": 144, "ao": 32, "do": 8, "di": 8}
PREFIXES = {"ai": "ai", "ao": "ao", "do": "port0/line", "di": "port0/line"}
INPUT_RANGES_V = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
MAX_RATE_HZ = 1e6
"""Of each output, and of all inputs together."""
LONGEST_BUFFER_S = 5.0
"""The inputs' past goes back no further."""
REMOVED = -88709
OUTPUT_START_S = 0.025
"""To start a clocked output. NI states no time; a user of a USB-6363 reports this one."""


class Card:
    """Callers hold `lock` and call `advance` first. Only `read` and `write` wait, and they let go of it."""

    FAULTS = ("unplug", "stall", "silent", "overflow", "underflow", "fifo_underflow", "partial_write")

    def __init__(self, inputs: Inputs, load: Load, clock: Any = time) -> None:
        """`clock` has `monotonic` and `sleep`."""
        self.lock = threading.RLock()
        self.tasks: dict[str, Task] = {}
        self.faults: set[str] = set()
        self.answering = threading.Event()
        self.answering.set()
        self.has_watchdog = True
        self.outputs_V = np.zeros(PINS["ao"])
        """Each output's last voltage, which it keeps when its task ends."""
        self.lines = [False] * PINS["do"]
        self.held_high: set[int] = set()
        """The lines that something outside pulls up. The card pulls the others down."""
        self.now: float = clock.monotonic()
        self._inputs, self._load, self._clock = inputs, load, clock
        self._expires_s, self._next_write_late = math.inf, False
        self._seized: set[int] | None = None
        """The lines that an expired watchdog holds."""

    def advance(self) -> None:
        self.now = self._clock.monotonic()
        for task in self.tasks.values():
            if task.running and task.kind == "ao":
                task.generate(self.now, self.play)
            elif task.running and task.kind == "watchdog" and self.now >= self._expires_s:
                for number, high in task.expiry_levels.items():
                    self.line(self._expires_s, number, high)
                self._expires_s, self._seized = math.inf, set(task.expiry_levels)
        self._load.advance(self.now)

    def play(self, t_s: float, sample_s: float, pins: list[int], volts: NDArray[np.float64]) -> None:
        self.outputs_V[pins] = volts[:, -1]
        self._load.play(t_s, sample_s, pins, volts)

    def line(self, t_s: float, number: int, high: bool) -> None:
        self.lines[number] = high
        self._load.line(t_s, number, high)

    def set_fault(self, name: str, on: bool) -> None:
        with self.lock:
            self.advance()
            (self.faults.add if on else self.faults.discard)(name)
            if name == "stall":
                (self.answering.clear if on else self.answering.set)()
            if on and name == "unplug":
                for task in self.tasks.values():
                    task.halt()
                    task.error = REMOVED if task.kind else None
                self.play(self.now, 0.0, list(range(PINS["ao"])), np.zeros((PINS["ao"], 1)))
                for number in range(PINS["do"]):
                    self.line(self.now, number, False)
                self._expires_s, self._seized = math.inf, None
            if on and name == "overflow":
                for task in self._running("ai"):
                    task.error = -200279
            if name == "underflow":
                self._next_write_late = on
            if name == "fifo_underflow":
                for task in self._running("ao"):
                    task.breaks_off = on

    def require_device(self, name: str) -> None:
        if name.lower() != NAME.lower() or "unplug" in self.faults:
            raise Refusal(-200220, f"Device Specified: {name[:64]}")

    def pins(self, kind: str, names: str) -> list[int]:
        pins = []
        for name in names.split(","):
            device, _, terminal = name.strip().lstrip("/").partition("/")
            self.require_device(device)
            found = re.fullmatch(rf"{PREFIXES[kind]}(\d{{1,4}})(?::(\d{{1,4}}))?", terminal.lower())
            first, last = (int(found[1]), int(found[2] or found[1])) if found else (PINS[kind], 0)
            if max(first, last) >= PINS[kind]:
                raise Refusal(-200170, f"Physical Channel Name: {terminal[:64]}")
            step = 1 if last >= first else -1
            pins += range(first, last + step, step)
        return pins

    def add_channels(
        self, task: Task, kind: str, names: str, low_V: float = -10.0, high_V: float = 10.0
    ) -> None:
        pins, range_V = self.pins(kind, names), max(abs(low_V), abs(high_V))
        if task.kind not in ("", kind):
            raise Refusal(-200559)
        if len({*task.pins, *pins}) < len(task.pins) + len(pins):
            raise Refusal(-200489)
        if not (low_V < high_V and range_V <= 10):
            raise Refusal(-200077, f"The range is ±10 V at most, not {low_V:g} to {high_V:g} V.")
        if kind == "ai":
            range_V = next(full_V for full_V in INPUT_RANGES_V if full_V >= range_V)
        task.kind, task.pins, task.ranges_V = kind, task.pins + pins, task.ranges_V + [range_V] * len(pins)

    def set_clock(self, task: Task, rate_hz: float) -> None:
        if task.kind not in ("ai", "ao"):
            raise Refusal(-200478)
        if not rate_hz > 0:
            raise Refusal(-200077, "The rate must be above 0.")
        if rate_hz * (len(task.pins) if task.kind == "ai" else 1) > MAX_RATE_HZ:
            raise Refusal(-200332)
        task.rate_hz = coerce_rate(rate_hz)

    def _running(self, kind: str) -> list[Task]:
        return [task for task in self.tasks.values() if task.running and task.kind == kind]

    def _reserve(self, task: Task) -> None:
        """There is one input converter, one output clock and one watchdog."""
        for other in self._running(task.kind):
            whole = task.kind in ("ai", "watchdog") or (task.rate_hz and other.rate_hz)
            if other is not task and (whole or set(task.pins) & set(other.pins)):
                raise Refusal(-50103)

    def start(self, task: Task) -> None:
        if not task.kind:
            raise Refusal(-200478)
        self._reserve(task)
        if task.kind == "ao" and task.rate_hz:
            if task.written < 2:
                raise Refusal(-200462)
            self._wait(self.now + OUTPUT_START_S)
        task.running = True
        if task.kind == "watchdog":
            self._expires_s = self.now + task.timeout_s if self._seized is None else math.inf
        elif task.kind == "ai":
            task.start_s = self._inputs.align(self.now)
            for output in self._running("ao"):
                output.start_s = min(output.start_s, task.start_s)
        elif not task.triggered:
            task.start_s = self.now

    def stop(self, task: Task) -> None:
        """An output that has run dry stops, and says so once more."""
        task.halt()
        error, task.error = task.error, task.error if task.error == REMOVED else None
        if error in (BUFFER_EMPTY, FIFO_EMPTY):
            raise Refusal(error)

    def feed_watchdog(self, task: Task) -> None:
        if self._seized is not None:
            raise Refusal(-200644)
        if not task.running:
            raise Refusal(-200983)
        self._expires_s = self.now + task.timeout_s

    def clear_expiration(self) -> None:
        """The lines keep the levels that the watchdog gave them."""
        self._seized = None

    @property
    def expired(self) -> bool:
        return self._seized is not None

    def write_lines(self, task: Task, levels: bytes) -> None:
        self._reserve(task)
        if len(levels) != len(task.pins):
            raise Refusal(-200524)
        if set(task.pins) & (self._seized or set()):
            raise Refusal(-200678)
        for number, level in zip(task.pins, levels, strict=True):
            self.line(self.now, number, bool(level))

    def read_lines(self, task: Task) -> bytes:
        return bytes(number in self.held_high or self.lines[number] for number in task.pins)

    def read(self, task: Task, count: int, timeout_s: float) -> NDArray[np.float64]:
        """Fewer than `count` samples if the time runs out."""
        if not (task.running and task.rate_hz):
            raise Refusal(-200983)
        give_up_s = self.now + timeout_s if timeout_s >= 0 else math.inf
        size = min(task.buffer or task.rate_hz, LONGEST_BUFFER_S * task.rate_hz)
        while True:
            if (waiting := task.elapsed(self.now) - task.done) > size:
                task.error = task.error or -200279
            self._require_running(task)
            waiting = 0 if "silent" in self.faults else waiting
            if waiting >= count or self.now >= give_up_s:
                break
            ready_s = self.now + (count - waiting - 0.5) / task.rate_hz
            self._wait(min(ready_s, give_up_s))
        count = min(count, waiting) if count >= 0 else waiting
        if not count:
            return np.zeros((len(task.pins), 0))
        volts = self._inputs.volts(task.pins, task.start_s, task.rate_hz, task.done, count)
        task.done += count
        return quantize(volts, np.array(task.ranges_V)[:, None])

    def write(self, task: Task, volts: NDArray[np.float64], timeout_s: float) -> int:
        if not (np.abs(volts).max(axis=1) <= task.ranges_V).all():
            raise Refusal(-200561)
        self._reserve(task)
        volts = quantize(volts, 10.0)
        if not task.rate_hz:
            self.play(self.now, 0.0, task.pins, volts[:, -1:])
            return volts.shape[1]
        while self._next_write_late and task.running and task.elapsed(self.now) and not task.regenerates:
            self._wait(self.now + 0.002)
            self._next_write_late = self._next_write_late and not task.error
            self._require_running(task)
        if "partial_write" in self.faults and task.running:
            volts = volts[:, : volts.shape[1] // 2]
        task.buffer = task.buffer or volts.shape[1]
        give_up_s, count = self.now + timeout_s if timeout_s >= 0 else math.inf, volts.shape[1]
        while (space := self.space(task)) < count and task.running and self.now < give_up_s:
            self._wait(min(self.now + (count - space) / task.rate_hz, give_up_s))
            self._require_running(task)
        if min(count, space):
            task.enqueue(volts[:, :space])
        if space < count:
            raise Refusal(-200292, written=space)
        return count

    def space(self, task: Task) -> int:
        return (task.buffer or 0) - max(0, task.written - task.elapsed(self.now))

    def _require_running(self, task: Task) -> None:
        if task.error or not task.running:
            raise Refusal(task.error or REMOVED)

    def _wait(self, until_s: float) -> None:
        self.lock.release()
        try:
            self._clock.sleep(min(max(until_s - self._clock.monotonic(), 0.0) + 1e-4, 0.05))
        finally:
            self.lock.acquire()
        self.advance()
