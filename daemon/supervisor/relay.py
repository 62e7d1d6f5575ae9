"""Viewers subscribe here, so that however many there are, each publisher sends one copy."""

import contextlib
import threading
from collections.abc import Iterable

import zmq

from ..process.sockets import Sockets
from .access import PublicSockets

VIEWER_QUEUE = 2000
"""Frames. Beyond it a viewer loses its own."""


def start_relay(sockets: Sockets, public: PublicSockets, publishers: Iterable[str]) -> None:
    inside = sockets.connect(zmq.XSUB, *(f"{name}.out" for name in publishers))
    outside = sockets.socket(zmq.XPUB)
    outside.sndhwm, outside.maxmsgsize = VIEWER_QUEUE, 1024
    public.open(outside, "streams")

    def relay() -> None:
        with contextlib.suppress(zmq.ZMQError):
            zmq.proxy(inside, outside)

    threading.Thread(target=relay, daemon=True).start()
