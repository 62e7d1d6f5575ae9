"""Stands in front of the command socket, and cuts a connection whose message is too big to hold.

ZeroMQ limits the size of one frame, but keeps any number of frames in memory until their message is whole.
So clients connect here, and their bytes are passed on unchanged while the frames' headers are counted.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable

MAX_MESSAGE_BYTES, MAX_FRAMES = 16 * 1024 * 1024, 64
REFUSAL = (
    f"A client was disconnected, because its message had more than {MAX_MESSAGE_BYTES >> 20} MiB "
    f"or {MAX_FRAMES} frames."
)
REPLY_S = 1.0
_CHUNK_BYTES = 32 * 1024
# ZMTP (RFC 15 and 23). Byte 10 of the greeting is the version, on which the greeting's length depends.
_VERSION_END, _GREETING_BYTES, _OLD_GREETING_BYTES = 11, 64, 12
_MORE, _LONG, _COMMAND = 1, 2, 4


class Meter:
    """Measures the message that a connection is sending. Encryption hides where one ends; see `restart`."""

    def __init__(self, encrypted: bool) -> None:
        self._encrypted, self._greeted = encrypted, False
        self._header, self._body_left = b"", 0
        self.restart()

    def restart(self) -> None:
        self._frames = self._bytes = 0

    def fits(self, chunk: bytes) -> bool:
        """Takes the connection's next bytes."""
        at, fits = 0, True
        while at < len(chunk) and (fits or self._encrypted):
            if self._body_left:
                step = min(self._body_left, len(chunk) - at)
                at, self._body_left = at + step, self._body_left - step
                continue
            flags = (self._header or chunk[at : at + 1])[0]
            length = (9 if flags & _LONG else 2) if self._greeted else _VERSION_END
            step = length - len(self._header)
            at, self._header = at + step, self._header + chunk[at : at + step]
            if len(self._header) == length:
                header, self._header = self._header, b""
                fits = self._take(header)
        return fits

    def _take(self, header: bytes) -> bool:
        if not self._greeted:
            self._greeted = True
            self._body_left = (_GREETING_BYTES if header[-1] >= 3 else _OLD_GREETING_BYTES) - _VERSION_END
            return header[0] == 0xFF
        self._body_left = int.from_bytes(header[1:])
        self._frames, self._bytes = self._frames + 1, self._bytes + self._body_left
        fits = self._frames <= MAX_FRAMES and self._bytes <= MAX_MESSAGE_BYTES
        # A command of ZMTP's own, such as a ping, is whole by itself but ends no message.
        alone = self._frames == 1
        if not self._encrypted and not header[0] & _MORE and (alone or not header[0] & _COMMAND):
            self.restart()
        return fits


def start(listener: socket.socket, private: str, on_refusal: Callable[[str], None], encrypted: bool) -> None:
    """Serves until the process ends. `private` is the path of the ZeroMQ socket."""

    def accept() -> None:
        while True:
            try:
                _in_background(_serve, listener.accept()[0], private, on_refusal, encrypted)
            except (OSError, RuntimeError):  # Out of descriptors or threads, until some client leaves.
                time.sleep(0.05)

    _in_background(accept)


def _in_background(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def _serve(client: socket.socket, private: str, on_refusal: Callable[[str], None], encrypted: bool) -> None:
    meter, replied = Meter(encrypted), threading.Event()
    with contextlib.suppress(OSError), client, socket.socket(socket.AF_UNIX) as daemon:
        if client.family != socket.AF_UNIX:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        daemon.connect(private)
        replies = _in_background(_pass_replies, daemon, client, replied)
        try:
            while chunk := client.recv(_CHUNK_BYTES):
                if encrypted and replied.is_set():
                    replied.clear()
                    meter.restart()
                fits = meter.fits(chunk)
                if fits or encrypted:
                    daemon.sendall(chunk)
                # Many small encrypted commands look like one long one, until the first of them is answered.
                if not fits and not (encrypted and replied.wait(REPLY_S)):
                    on_refusal(REFUSAL)
                    break
        finally:
            _hang_up(client, daemon)
            replies.join()


def _pass_replies(daemon: socket.socket, client: socket.socket, replied: threading.Event) -> None:
    with contextlib.suppress(OSError):
        while chunk := daemon.recv(_CHUNK_BYTES):
            replied.set()
            client.sendall(chunk)
    _hang_up(client)


def _hang_up(*ends: socket.socket) -> None:
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
