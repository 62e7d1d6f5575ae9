"""Starting, watching and ending the daemon's child processes."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import zmq
from pydantic_core import to_json

from ...protocol.faults import Fault
from ..process.shared_memory import Board
from ..process.sockets import Socket, Wiring

LOAD_S = 60.0
FROZEN_S = 2.0
"""A process that has not gone round its loop for this long is killed and started again."""
FROZEN_RECORDER_S = 30.0
"""A disk can stall for long, and killing the recorder would lose what it holds. No run starts meanwhile."""
RESPAWN_S = 0.2
RESPAWN_AFTER_CRASH_LOOP_S = 3.0


def memory_file(content: bytes = b"") -> IO[bytes]:
    """Unlike a pipe, it never blocks its writer."""
    file = os.fdopen(os.memfd_create("fesd"), "w+b", buffering=0)
    file.write(content)
    file.seek(0)
    return file


def python(module: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
    # -P keeps the working directory off the path: a lab's own control.py must not shadow anything.
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    return subprocess.Popen[bytes](command, env=os.environ | threads, **options)


@dataclass
class _Process:
    popen: subprocess.Popen[bytes]
    orders: Socket
    started_s: float
    going: bool = False


class Children:
    def __init__(
        self, board: Board, board_fd: int, wiring: Wiring, brief: Callable[[], dict[str, Any]]
    ) -> None:
        self._board, self._board_fd, self._wiring, self._brief = board, board_fd, wiring, brief
        self.names = board.names[1:-1]
        # From loop to gate. It has no name in the file system, so nothing else can ask for a pulse.
        self._line = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._running: dict[str, _Process] = {}
        self._due_s = dict.fromkeys(self.names, 0.0)

    @property
    def pids(self) -> dict[str, int]:
        return {name: process.popen.pid for name, process in self._running.items()}

    def go(self, name: str) -> None:
        if process := self._running.get(name):
            process.going = True
            self.order(name, "go")

    def order(self, name: str, kind: str, **fields: Any) -> None:
        """To a process that is dead or not yet going, an order is void: it starts at rest anyway."""
        if (process := self._running.get(name)) and process.going:
            with contextlib.suppress(zmq.Again):
                process.orders.send(to_json({"kind": kind, **fields}), zmq.NOBLOCK)

    def watch(self, now: float) -> Iterator[tuple[str, Fault]]:
        """Yields those that died or froze, and starts those that are due."""
        for name, process in list(self._running.items()):
            code = process.popen.poll()
            if code is not None:
                process.orders.close()
                del self._running[name]
                young = now - process.started_s < RESPAWN_AFTER_CRASH_LOOP_S and code > 0
                self._due_s[name] = now + (RESPAWN_AFTER_CRASH_LOOP_S if young else RESPAWN_S)
                how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
                yield name, Fault("process_died", f"The {name} process died ({how}).")
            elif now - self._board.alive_s[self._board.names.index(name)] > (
                FROZEN_RECORDER_S if name == "recorder" else FROZEN_S
            ):
                process.popen.kill()
                yield name, Fault("process_frozen", f"The {name} process stopped answering.")
        for name in [name for name, due_s in self._due_s.items() if now >= due_s]:
            del self._due_s[name]
            self._spawn(name, now)

    def forgive(self, now: float) -> None:
        """After the supervisor's own freeze: the others may have been frozen with it."""
        for index, alive_s in enumerate(self._board.alive_s):
            self._board.alive_s[index] = max(alive_s, now)

    def stop(self, names: list[str]) -> None:
        processes = [self._running.pop(name).popen for name in names if name in self._running]
        for popen in processes:
            popen.terminate()
        for popen in processes:
            try:
                popen.wait(FROZEN_S)
            except subprocess.TimeoutExpired:
                popen.kill()
                popen.wait()

    def _spawn(self, name: str, now: float) -> None:
        index = self._board.names.index(name)
        self._board.alive_s[index], self._board.until_s[index] = now + LOAD_S, 0.0
        ends = {"loop": self._line[0], "gate": self._line[1]}
        fds = {"board_fd": self._board_fd} | ({f"{name}_fd": ends[name].fileno()} if name in ends else {})
        # A new socket for each start, so that an order to the old process never reaches the new one.
        orders = self._wiring.bind(zmq.PUSH, f"{name}.in")
        with memory_file(to_json(self._brief() | fds)) as brief:
            popen = python(
                "fesd.daemon.process",
                *(name, os.getpid(), brief.fileno()),
                pass_fds=[brief.fileno(), *fds.values()],
                stdin=subprocess.DEVNULL,
                stdout=2,
            )
        self._running[name] = _Process(popen, orders, now)
