"""The sockets between the daemon's own processes. They lie in a folder that only its user can enter."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import zmq
from zmq import backend

from ...protocol.frames import Frame, encode, encode_json
from ...protocol.layout import endpoint, run_folder

Socket = zmq.Socket[bytes]
_POLLIN = int(zmq.POLLIN)
_send = backend.Socket.send
"""Without the Python wrapper around it, which only adds options."""
_QUEUE = 20_000
"""Frames: a minute or more of any rig's data, so that a slow disk loses nothing."""


def drain(socket: Socket) -> Iterator[bytes]:
    """Empties the socket, which also re-arms its edge-triggered file descriptor."""
    watched = [(socket, _POLLIN)]
    while backend.zmq_poll(watched, 0):
        yield socket.recv()


class Sockets:
    def __init__(self, rig_path: Path) -> None:
        self.folder = run_folder(rig_path) / "private"
        self.context: zmq.Context[Socket] = zmq.Context()

    def socket(self, kind: int) -> Socket:
        socket = self.context.socket(kind)
        socket.linger, socket.reconnect_ivl = 0, 10
        socket.sndhwm = socket.rcvhwm = _QUEUE
        return socket

    def bind(self, kind: int, name: str) -> Socket:
        socket = self.socket(kind)
        socket.bind(endpoint(self.folder, name))
        return socket

    def connect(self, kind: int, *names: str) -> Socket:
        socket = self.socket(kind)
        for name in names:
            socket.connect(endpoint(self.folder, name))
        return socket

    def subscribe(self, publishers: Iterable[str], topics: Iterable[str] | None = None) -> Socket:
        socket = self.connect(zmq.SUB, *(f"{name}.out" for name in publishers))
        for prefix in [""] if topics is None else [f"{topic}\0" for topic in topics]:
            socket.subscribe(prefix)
        return socket


class Publisher:
    """Numbers each topic's frames, so that every receiver can count what it lost."""

    def __init__(self, sockets: Sockets, name: str) -> None:
        self._socket = sockets.bind(zmq.PUB, f"{name}.out")
        self._socket.linger = 200
        self._sent: Counter[str] = Counter()

    def send(self, frame: Frame) -> None:
        _send(self._socket, encode(frame, self._sent[frame.topic]))
        self._sent[frame.topic] += 1

    def send_json(self, topic: str, body: dict[str, Any]) -> None:
        self._socket.send(encode_json(topic, {"version": 1, "seq": self._sent[topic], **body}))
        self._sent[topic] += 1
