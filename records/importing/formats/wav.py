"""WAV with integer or floating-point samples. scipy and the standard library each lack some of these."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Channel, SignalFile
from .raw import Bytes, RawTable

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_MAX_CHUNKS = 1000


def read(path: Path, key: str | None) -> SignalFile:
    source, end = Bytes(path), path.stat().st_size
    head = source.read(0, 12)
    if head[8:] != b"WAVE":
        raise ValueError("it has no WAVE header")
    order, offset, chunks = ">" if head.startswith(b"RIFX") else "<", 12, {}
    for _ in range(_MAX_CHUNKS):
        name, size = struct.unpack(f"{order}4sI", source.read(offset, 8))
        chunks[name] = (offset + 8, size)
        if name == b"data":
            break
        offset += 8 + size + size % 2
    if not {b"fmt ", b"data"} <= chunks.keys():
        raise ValueError("it has no format chunk before its data")
    at, _ = chunks[b"fmt "]
    coding, channels, rate_hz, _, frame_bytes = struct.unpack(f"{order}HHIIH", source.read(at, 14))
    if coding == _EXTENSIBLE:
        (coding,) = struct.unpack(f"{order}I", source.read(at + 24, 4))
    if coding not in (_INTEGER, _FLOAT):
        raise InputError(f"{path} is compressed (WAV coding {coding}): save it as PCM or floating point.")
    offset, size = chunks[b"data"]
    if b"ds64" in chunks:
        (size,) = struct.unpack("<Q", source.read(chunks[b"ds64"][0] + 8, 8))
    # A recorder that is killed leaves the size at 0, or at its largest.
    unfinished = not 0 < size <= end - offset
    width, samples = frame_bytes // channels, (end - offset if unfinished else size) // frame_bytes
    kind = "f" if coding == _FLOAT else {1: "u", 3: "V"}.get(width, "i")
    table = RawTable(source, offset, f"{order}{kind}{width}", (channels, samples), interleaved=True)

    def reader(rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        return (_from_24_bits(block, order) if width == 3 else block for block in table(rows))

    unit = "" if coding == _FLOAT else "counts"
    return SignalFile(
        path,
        "WAV",
        tuple(
            Channel(f"channel_{row}", float(rate_hz), unit, samples, reader, row) for row in range(channels)
        ),
        ("The file was not finished, and is read as far as it goes.",) * unfinished,
    )


def _from_24_bits(block: NDArray[np.void], order: str) -> NDArray[np.int32]:
    parts = np.ascontiguousarray(block).view(np.uint8).reshape(*block.shape, 3)
    low, middle, high = np.moveaxis(parts[..., :: 1 if order == "<" else -1], -1, 0)
    return high.view(np.int8).astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low
