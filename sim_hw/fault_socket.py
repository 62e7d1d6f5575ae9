"""Injects faults from another process: one line of JSON each way, on a socket in the emulator's folder."""

import contextlib
import json
import os
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ..protocol.errors import FesdError, InputError

NAME = "sim.sock"
MAX_BYTES = 4096
TIMEOUT_S = 5.0

Action = Callable[..., float]


@contextlib.contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, however deep its folder lies."""
    handle = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{handle}/{NAME}"
    finally:
        os.close(handle)


@contextlib.contextmanager
def serve(folder: Path, actions: dict[str, Action]) -> Iterator[None]:
    """Each action takes a fault and a device. Only the folder's user can connect."""

    class Handler(socketserver.StreamRequestHandler):
        timeout = TIMEOUT_S

        def handle(self) -> None:
            with contextlib.suppress(OSError):
                self.wfile.write(
                    json.dumps(_answer(self.rfile.readline(MAX_BYTES), actions)).encode() + b"\n"
                )

    (folder / NAME).unlink(missing_ok=True)
    with _address(folder) as address:
        server = socketserver.ThreadingUnixStreamServer(address, Handler, bind_and_activate=False)
        server.daemon_threads = True
        server.server_bind()
    (folder / NAME).chmod(0o600)
    server.server_activate()
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
        (folder / NAME).unlink(missing_ok=True)


def _answer(line: bytes, actions: dict[str, Action]) -> dict[str, object]:
    try:
        request = json.loads(line)
        return {"t_s": actions[request["op"]](request["fault"], request["device"])}
    except FesdError as error:
        return {"error": str(error)}
    except (ValueError, KeyError, TypeError, RecursionError):
        return {"error": "A request is a JSON object with op, fault and device."}


def ask(folder: Path, op: str, fault: str | None, device: str | None) -> float:
    """Returns when the change took hold, on the monotonic clock."""
    try:
        with _address(folder) as address, socket.socket(socket.AF_UNIX) as line:
            line.settimeout(TIMEOUT_S)
            line.connect(address)
            line.sendall(json.dumps({"op": op, "fault": fault, "device": device}).encode() + b"\n")
            with line.makefile("rb") as replies:
                reply = json.loads(replies.readline())
    except (OSError, ValueError):
        raise FesdError(f"No emulator answers in {folder}; start one with fesd sim --dir.") from None
    if "error" in reply:
        raise InputError(reply["error"])
    return reply["t_s"]
