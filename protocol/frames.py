"""A stream message is one ZeroMQ frame: topic, a zero byte, then a header and samples, or JSON."""

import json
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from .errors import InputError

VERSION = 1
# version, flags, rows, columns, sequence number, index of the first sample, its time, sample rate
HEADER = struct.Struct("<BBHIQQdd")
_VALID, _APPROXIMATE = 1, 2
_SAMPLE = np.dtype("<f4")


class Frame(NamedTuple):
    """A block of samples. Times are seconds on the daemon host's monotonic clock."""

    topic: str
    data: NDArray[Any]
    """A row per channel, time along the last axis; float32 on the wire."""
    t_s: float
    """When the first column was sampled."""
    rate_hz: float
    first_sample: int = 0
    """Counts columns since the device started; a jump forward is samples lost."""
    valid: bool = True
    seq: int = 0
    """Counts the topic's frames. The publisher sets it."""

    @property
    def end_s(self) -> float:
        """When the last column was sampled."""
        return self.t_s + (self.data.shape[1] - 1) / self.rate_hz if self.rate_hz else self.t_s

    @property
    def approximate(self) -> bool:
        """For pulses: they are timed by the computer's clock, and not by the EMG's sample clock."""
        return False


class ApproximateFrame(Frame):
    """A class rather than a field, so that a frame still unpacks into seven values."""

    @property
    def approximate(self) -> bool:
        return True


def encode(frame: Frame, seq: int | None = None) -> bytes:
    topic, data, t_s, rate_hz, first_sample, valid, own_seq = frame
    rows, columns = data.shape
    flags = valid | _APPROXIMATE * frame.approximate
    header = HEADER.pack(
        VERSION, flags, rows, columns, own_seq if seq is None else seq, first_sample, t_s, rate_hz
    )
    return b"".join((topic.encode(), b"\0", header, data.astype(_SAMPLE, copy=False).tobytes()))


def decode(message: bytes) -> Frame:
    start = message.find(0) + 1
    try:
        version, flags, rows, columns, seq, first_sample, t_s, rate_hz = HEADER.unpack_from(message, start)
        topic = message[: start - 1].decode()
    except (struct.error, UnicodeDecodeError):
        raise InputError("This stream frame is cut short or is not fesd's.") from None
    if version != VERSION or not start:
        raise InputError(f"This stream frame has version {version}; this fesd reads version {VERSION}.")
    start += HEADER.size
    if len(message) - start != 4 * rows * columns:
        raise InputError(f"This stream frame does not hold the {rows} × {columns} samples that it declares.")
    data = np.ndarray((rows, columns), _SAMPLE, message, start)
    kind = ApproximateFrame if flags & _APPROXIMATE else Frame
    return kind(topic, data, t_s, rate_hz, first_sample, bool(flags & _VALID), seq)


def topic_of(message: bytes) -> str:
    return message[: message.find(0)].decode()


def encode_json(topic: str, body: dict[str, Any]) -> bytes:
    return topic.encode() + b"\0" + to_json(body, inf_nan_mode="null")


def decode_json(message: bytes) -> dict[str, Any]:
    return json.loads(message[message.find(0) + 1 :])
