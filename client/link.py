"""One connection to a daemon. It imports little, since `fesd stop` is built on it."""

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from ..protocol.errors import FesdError, InputError, NotReadyError
from ..protocol.keys import read_key
from ..protocol.layout import endpoint, run_folder


class NoDaemonError(FesdError):
    """No daemon answered in time."""


class Remote(NamedTuple):
    """A daemon's TCP addresses. Beyond loopback it needs both keys."""

    commands: str
    streams: str
    server_key: str | Path | None = None
    """The daemon's .key file."""
    client_key: str | Path | None = None
    """This client's .key_secret file."""


def connect(where: Path | Remote, kind: int, name: str, timeout_s: float) -> zmq.Socket[bytes]:
    address = getattr(where, name) if isinstance(where, Remote) else _local(where, name, timeout_s)
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.reconnect_ivl = 0, 50
    try:
        if isinstance(where, Remote):
            _secure(socket, where)
            socket.ipv6 = "[" in address
        # A command is never queued for a daemon that is not there yet: it might start a run much later.
        socket.immediate = kind == zmq.DEALER
        socket.connect(address)
    except (zmq.ZMQError, InputError) as error:
        socket.close()
        raise InputError(f"Cannot connect to {address}: {str(error).rstrip('.')}.") from None
    return socket


def _secure(socket: zmq.Socket[bytes], remote: Remote) -> None:
    if remote.server_key and remote.client_key:
        socket.curve_serverkey = read_key(Path(remote.server_key))[0]
        socket.curve_publickey, socket.curve_secretkey = read_key(Path(remote.client_key), secret=True)
    elif remote.server_key or remote.client_key:
        raise InputError("server_key and client_key go together")


def _local(rig: Path, name: str, timeout_s: float) -> str:
    folder, end_s = run_folder(rig), time.monotonic() + timeout_s
    while not folder.is_dir():
        if not rig.is_file():
            raise InputError(f"There is no rig file {rig}; name yours, such as lab/rig.toml, with --rig.")
        if time.monotonic() > end_s:
            raise _silence(rig, timeout_s)
        time.sleep(0.02)
    if not os.access(folder, os.X_OK):
        raise FesdError(f"This user may not enter {folder}; the rig file's access.group lets a group in.")
    return endpoint(folder, name)


def _silence(where: Path | Remote, timeout_s: float) -> NoDaemonError:
    if isinstance(where, Remote):
        return NoDaemonError(
            f"No daemon answered at {where.commands} within {timeout_s:g} s; "
            "check that it runs, and that its rig file lists this client's key."
        )
    return NoDaemonError(f"No daemon answered within {timeout_s:g} s; start one with: fesd run {where}")


class Link:
    """For one thread at a time."""

    def __init__(self, where: Path | Remote, timeout_s: float) -> None:
        self._where, self._timeout_s, self._count = where, timeout_s, 0
        self._socket: zmq.Socket[bytes] | None = None

    def call(self, op: str, **fields: Any) -> dict[str, Any]:
        end_s = time.monotonic() + self._timeout_s
        socket = self._socket = self._socket or connect(self._where, zmq.DEALER, "commands", self._timeout_s)
        self._count += 1
        number = b"%d" % self._count
        socket.sndtimeo = max(0, int(1000 * (end_s - time.monotonic())))
        with contextlib.suppress(zmq.Again):
            socket.send_multipart([number, b"", json.dumps({"op": op, **fields}).encode()])
            while socket.poll(max(0, int(1000 * (end_s - time.monotonic())))):
                echoed, _, raw = socket.recv_multipart()
                # Another number is the answer to a call that Ctrl-C cut short.
                if echoed == number:
                    return _accepted(json.loads(raw))
        self.close()
        raise _silence(self._where, self._timeout_s)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


def _accepted(reply: dict[str, Any]) -> dict[str, Any]:
    if not reply["ok"]:
        raise {"input": InputError, "not_ready": NotReadyError}.get(reply["code"], FesdError)(reply["error"])
    return reply
