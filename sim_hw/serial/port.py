"""What the serial emulators share: a pseudo-terminal with a wire's timing, a thread, and faults to inject."""

import contextlib
import fcntl
import heapq
import os
import random
import select
import struct
import termios
import threading
import time
import tty
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from itertools import count
from pathlib import Path
from queue import SimpleQueue
from typing import ClassVar, Self

from ...protocol.errors import InputError

OnPulse = Callable[[float, int, float, float], None]
"""Takes the monotonic time in s, the output from 0, the current in mA and the width in µs."""

LINE_FAULTS = ("unplug", "stall", "garbage", "dropped_bytes")
DROP_CHANCE = 0.3
"""Of losing a byte from each packet, either way."""
NAP_S = 0.04
FROZEN_S = 0.09
"""A turn of the loop this long means that the process was suspended, which the host sees as a stall."""


class SerialEmulator(ABC):
    """A device behind the symbolic link `link`. Callbacks come from the emulator's own thread."""

    FAULTS: ClassVar[tuple[str, ...]] = LINE_FAULTS
    HAS_UART: ClassVar[bool] = True
    """A host at another speed then exchanges only noise. A native USB device ignores the speed."""

    def __init__(self, link: Path, baud: int, bits_per_byte: int = 10, seed: int = 0) -> None:
        self.link = Path(link)
        self.faults: frozenset[str] = frozenset()
        self.complaints: list[str] = []
        """The first hundred things that a host did against the manual."""
        self._speed, self._byte_s = getattr(termios, f"B{baud}"), bits_per_byte / baud
        self._random = random.Random(seed)
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = count()
        self._wire_free_s = 0.0
        self._untaken = b""
        self._pty: tuple[int, int] | None = None
        self._calls: SimpleQueue[tuple[frozenset[str] | None, Future[None]]] = SimpleQueue()
        self._thread: threading.Thread | None = None

    @abstractmethod
    def receive(self, data: bytes, now: float) -> None:
        """Take bytes whose last has arrived at `now`."""

    def power_on(self, now: float) -> None:  # noqa: B027
        """Start whatever the device does unasked."""

    def _fault_began(self, fault: str, now: float) -> None:  # noqa: B027
        """React, if the device notices the fault by itself."""

    def start(self) -> Self:
        self._plug()
        self._bell = os.eventfd(0)
        self.power_on(time.monotonic())
        self._thread = threading.Thread(target=self._serve, name=type(self).__name__, daemon=True)
        self._thread.start()
        return self

    def close(self) -> None:
        if self._thread:
            self._calls.put((None, Future()))
            os.eventfd_write(self._bell, 1)
            self._thread.join()
            self._thread = None
            os.close(self._bell)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def inject(self, fault: str) -> None:
        """The fault holds from this call's return until `restore`."""
        if fault not in self.FAULTS:
            raise InputError(f"This device has no fault {fault!r}; it has {', '.join(self.FAULTS)}.")
        self._ask(self.faults | {fault})

    def restore(self) -> None:
        self._ask(frozenset())

    def _ask(self, faults: frozenset[str]) -> None:
        if not (self._thread and self._thread.is_alive()):
            raise InputError("The emulator is not running.")
        done: Future[None] = Future()
        self._calls.put((faults, done))
        os.eventfd_write(self._bell, 1)
        done.result(timeout=10)

    def _complain(self, text: str) -> None:
        if len(self.complaints) < 100:
            self.complaints.append(text)

    def at(self, t_s: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._timers, (t_s, next(self._order), action))

    def send(self, data: bytes, t_s: float) -> None:
        """Queue bytes for the wire at `t_s`. The host gets them once the last has crossed it."""
        if "garbage" in self.faults:
            cut = self._random.choice((0, 0, self._random.randrange(len(data))))
            data = data[:cut] + self._random.randbytes(self._random.randint(1, 12)) + data[cut:]
        self._wire_free_s = max(t_s, self._wire_free_s) + len(data) * self._byte_s
        self.at(self._wire_free_s, lambda _: self._write(data))

    def _write(self, data: bytes) -> None:
        if self._pty and "stall" not in self.faults:
            # A host that does not read loses bytes, as behind a full UART.
            with contextlib.suppress(BlockingIOError):
                os.write(self._pty[0], self._across_wire(data))

    def _across_wire(self, data: bytes) -> bytes:
        if self.HAS_UART and self._pty and termios.tcgetattr(self._pty[1])[5] != self._speed:
            return bytes(self._random.randrange(128, 256) for _ in data)
        if "dropped_bytes" in self.faults and self._random.random() < DROP_CHANCE:
            lost = self._random.randrange(len(data))
            return data[:lost] + data[lost + 1 :]
        return data

    def _serve(self) -> None:
        try:
            while self._turn():
                pass
        finally:
            self._unplug()

    def _turn(self) -> bool:
        began = time.monotonic()
        wait_s = min(NAP_S, max(0.0, self._timers[0][0] - began)) if self._timers else NAP_S
        ready = select.select([self._bell, *(self._pty or ())[:1]], [], [], wait_s)[0]
        now = time.monotonic()
        if self._pty and (self._pty[0] in ready or now - began > FROZEN_S):
            self._read(*self._pty, suspended=now - began > FROZEN_S)
        if self._bell in ready:
            os.eventfd_read(self._bell)
            while not self._calls.empty():
                faults, done = self._calls.get()
                if faults is None:
                    return False
                self._change(faults, now)
                done.set_result(None)
        if self._untaken and "stall" not in self.faults:
            data, self._untaken = self._untaken, b""
            self.receive(self._across_wire(data), now + len(data) * self._byte_s)
        while self._timers and self._timers[0][0] <= now:
            t_s, _, action = heapq.heappop(self._timers)
            action(t_s)
        return True

    def _read(self, master: int, slave: int, suspended: bool) -> None:
        """In packet mode a read gives either a zero byte and data, or one byte of news."""
        withdrawn = False
        with contextlib.suppress(BlockingIOError):
            while packet := os.read(master, 4097):
                if packet[0] & termios.TIOCPKT_FLUSHWRITE:
                    # The host discards its output queue, where what a stalled device has not taken waits.
                    self._untaken, withdrawn = b"", suspended
                if packet[0] & termios.TIOCPKT_FLUSHREAD:
                    _allow_reopening(slave)
                if not withdrawn:
                    self._untaken += packet[1:]

    def _change(self, faults: frozenset[str], now: float) -> None:
        begun, self.faults = faults - self.faults, faults
        if "unplug" in faults:
            self._unplug()
        elif self._pty is None:
            self._plug()
        for fault in begun:
            self._fault_began(fault, now)

    def _plug(self) -> None:
        if self.link.exists() and not self.link.is_symlink():
            raise InputError(f"{self.link} is in the way of the emulator's port; move it.")
        # Holding the host's end open too keeps the line up between hosts.
        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        fcntl.ioctl(master, termios.TIOCPKT, struct.pack("i", 1))
        self._pty = master, slave
        self.link.unlink(missing_ok=True)
        self.link.symlink_to(os.ttyname(slave))

    def _unplug(self) -> None:
        if self._pty:
            self.link.unlink(missing_ok=True)
            for descriptor in self._pty:
                os.close(descriptor)
        self._pty, self._untaken = None, b""


def _allow_reopening(slave: int) -> None:
    """A pseudo-terminal drops parity, and the C library fails an open whose only change is dropped.

    Hosts set CLOCAL and then flush when they open, so clearing it leaves the next one something to change.
    """
    fcntl.ioctl(slave, termios.TIOCSSOFTCAR, struct.pack("i", 0))
