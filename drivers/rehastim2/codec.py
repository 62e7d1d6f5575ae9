"""The bytes of "ScienceMode2 Description and Protocol" 1.24. Numbers go high byte first."""

import re
import struct
from collections.abc import Iterable

from ..sciencemode.framing import BODY, Decoder, Packet, escape, mask, unescape

INIT, INIT_ACK, UNKNOWN_COMMAND, GET_MODE = 1, 2, 3, 10
INIT_LIST, START_LIST, STOP_LIST, STIMULATION_ERROR = 30, 32, 34, 38

# The masked checksum or length can look like a delimiter, so the header is matched by position.
_FRAME = re.compile(rb"\xf0(\x81.\x81.)" + BODY % 62, re.DOTALL)


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = (crc << 1 ^ (0x07 if crc & 0x80 else 0)) & 0xFF
    return crc


_CRC_TABLE = bytes(map(_crc_of_byte, range(256)))


def crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc = _CRC_TABLE[crc ^ byte]
    return crc


def _header(body: bytes) -> bytes:
    return mask(bytes((crc8(body), len(body))))


def encode(packet: Packet) -> bytes:
    body = escape(bytes((packet.number, packet.command)) + packet.data)
    return b"\xf0" + _header(body) + body + b"\x0f"


def _parse(header: bytes, body: bytes) -> Packet | None:
    plain = unescape(body)
    return Packet(plain[0], plain[1], plain[2:]) if header == _header(body) else None


def decoder() -> Decoder:
    return Decoder(_FRAME, _parse)


def init_list(outputs: Iterable[int], doublet_ms: float, period_ms: float | None = None) -> bytes:
    """Without a period, each start command runs the list once."""
    period = 0 if period_ms is None else round((period_ms - 1) * 2)
    return struct.pack(">4BHB", 0, sum(1 << n for n in outputs), 0, round((doublet_ms - 1.5) * 2), period, 0)


def start_list(settings: Iterable[tuple[bool, int, int]]) -> bytes:
    """Per output of the list, ascending: whether it is a doublet, the width in µs and the current in mA."""
    return b"".join(struct.pack(">BHB", *setting) for setting in settings)
