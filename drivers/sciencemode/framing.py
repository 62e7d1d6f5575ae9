"""ScienceMode packets: a start byte, a header, an escaped body and a stop byte."""

import re
from collections.abc import Callable
from typing import NamedTuple

_SPECIAL, _ESCAPED = re.compile(rb"[\xf0\x0f\x81]"), re.compile(rb"\x81(.)", re.DOTALL)
BODY = rb"((?:[^\xf0\x0f\x81]|\x81[^\xf0\x0f]){2,%d}+)\x0f"
"""The pattern of an escaped body of at most so many bytes, and the stop byte."""


class Packet(NamedTuple):
    number: int
    command: int
    data: bytes = b""


def mask(data: bytes) -> bytes:
    """Header bytes are always escaped."""
    return bytes(part for byte in data for part in (0x81, byte ^ 0x55))


def escape(data: bytes) -> bytes:
    return _SPECIAL.sub(lambda found: mask(found[0]), data)


def unescape(data: bytes) -> bytes:
    return _ESCAPED.sub(lambda found: bytes([found[1][0] ^ 0x55]), data)


class Decoder:
    """Finds the intact packets in a stream that is cut anywhere and may hold anything else."""

    def __init__(self, frame: re.Pattern[bytes], parse: Callable[[bytes, bytes], Packet | None]) -> None:
        """`frame` captures header and body; `parse` takes them as sent and checks them."""
        self._frame, self._parse, self._rest = frame, parse, b""

    def feed(self, data: bytes) -> list[Packet]:
        data, packets, at, used = self._rest + data, [], 0, 0
        while found := self._frame.search(data, at):
            if packet := self._parse(found[1], found[2]):
                packets.append(packet)
                at = used = found.end()
            else:
                at = found.start() + 1
        self._rest = data[used:][-1200:]  # The longest frame of either protocol.
        return packets
