"""MATLAB files up to version 7. scipy reads whole variables, so large numeric ones are streamed past it."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Channel, Reader, SignalFile, listed, read_span
from .arrays import MAX_ARRAYS, MAX_DEPTH, Array, Arrays, check_whole, in_memory
from .raw import Bytes, RawTable

STREAMED_BYTES = 1 << 20
# Data types and array classes, from MathWorks' "MAT-File Format", tables 1-1 and 1-3.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_COMPRESSED = 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 0x800


def read(path: Path, key: str | None) -> SignalFile:
    from scipy.io import loadmat

    sizes, streamed = _survey(path)
    whole = [name for name in sizes if name not in streamed]
    check_whole(path, "A struct or cell array", sum(sizes[name] for name in whole))
    variables = loadmat(path, appendmat=False, variable_names=whole if sizes else None)
    arrays: dict[str, Array] = {}
    for name in sizes or variables:
        if name in streamed:
            arrays[name] = streamed[name]
        elif not name.startswith("__"):
            _flatten(path, name, variables.get(name), arrays)
    return from_variables(path, arrays, "MAT", key)


def from_variables(path: Path, arrays: dict[str, Array], file_format: str, key: str | None) -> SignalFile:
    if {"data", "datastart", "dataend", "samplerate", "titles"} <= arrays.keys():
        return _labchart(path, arrays, key)
    return Arrays(path, arrays).file(file_format, key)


def _flatten(path: Path, name: str, value: Any, arrays: dict[str, Array]) -> None:
    if name.count("/") >= MAX_DEPTH or len(arrays) >= MAX_ARRAYS:
        raise InputError(f"{path} passes the limit of {MAX_DEPTH} levels or {MAX_ARRAYS} arrays.")
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if not value.dtype.hasobject:
        arrays[name] = in_memory(value)
    elif not value.dtype.names and all(getattr(x, "dtype", value.dtype).kind == "U" for x in value.flat):
        arrays[name] = in_memory(np.array(["".join(np.ravel(text)) for text in value.flat]))
    else:
        for number, item in enumerate(value.ravel("F"), 1):
            own = name if value.size == 1 else f"{name}_{number}"
            if not value.dtype.names:
                _flatten(path, own if value.size > 1 else f"{own}/1", item, arrays)
            for field in value.dtype.names or ():
                _flatten(path, f"{own}/{field}", item[field], arrays)


def _survey(path: Path) -> tuple[dict[str, int], dict[str, Array]]:
    """Each variable's unpacked size, and the large numeric ones. Version 4 has neither."""
    source, end = Bytes(path), path.stat().st_size
    order = {b"IM": "<", b"MI": ">"}.get(source.read(0, min(end, 128))[126:])
    sizes, streamed, offset = {}, {}, 128
    while order and offset < end:
        kind, length = struct.unpack(f"{order}II", source.read(offset, 8))
        if offset + 8 + length > end or len(sizes) >= MAX_ARRAYS or not length:
            raise InputError(f"{path} is cut off, or has more than the limit of {MAX_ARRAYS} variables.")
        inflate = partial(_inflate, source, offset + 8, length) if kind == _COMPRESSED else None
        head = next(inflate()) if inflate else source.read(offset, min(8 + length, 4096))
        (_, flags, _), (_, dimensions, _), (_, name, _), (data_type, _, at) = _elements(head, order)
        flags = struct.unpack_from(f"{order}I", flags)[0]
        # An object has its name where an array has its dimensions.
        label = (dimensions if flags & 0xFF == 17 else name).decode("latin-1")
        sizes[label] = struct.unpack_from(f"{order}I", head, 4)[0]
        if sizes[label] > STREAMED_BYTES and flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX:
            shape = tuple(np.frombuffer(dimensions, f"{order}i4").tolist())
            place = partial(_place, source, offset, inflate, at, sizes[label])
            streamed[label] = _streamed(cache(place), shape, np.dtype(order + _TYPES[data_type]))
        offset += 8 + length
    return sizes, streamed


def _elements(head: bytes, order: str) -> Iterator[tuple[int, bytes, int]]:
    """The type, data and offset of an array's flags, dimensions, name and values."""
    at, head = 8, head.ljust(len(head) + 32, b"\0")
    for _ in range(4):
        kind, length = struct.unpack_from(f"{order}II", head, at)
        # Up to four bytes of data share the tag's eight.
        kind, length, start = (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, length, at + 8)
        yield kind, head[start : start + length], start
        at = (start + length + 7) // 8 * 8


def _inflate(source: Bytes, offset: int, length: int) -> Iterator[bytes]:
    stream, step = zlib.decompressobj(), 1 << 18
    for start in range(offset, offset + length, step):
        packed = source.read(start, min(step, offset + length - start))
        while block := stream.decompress(packed, step):
            yield block
            packed = stream.unconsumed_tail


def _place(
    source: Bytes, offset: int, inflate: Callable[[], Iterator[bytes]] | None, at: int, size: int
) -> tuple[Bytes, int]:
    if inflate is None:
        return source, offset + at
    spool = Bytes()
    spool.reserve(size)
    for block in inflate():
        if spool.append(block) > size:
            break
    return spool, at


def _streamed(place: Callable[[], tuple[Bytes, int]], shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    def load() -> NDArray[Any]:
        source, offset = place()
        raw = source.read(offset, math.prod(shape) * dtype.itemsize)
        return np.frombuffer(raw, dtype).reshape(shape, order="F")

    def reader(time_first: bool) -> Reader:
        samples = shape[0 if time_first else -1]
        layout = (math.prod(shape) // samples, samples)
        return lambda rows: RawTable(*place(), dtype, layout, interleaved=not time_first)(rows)

    return Array(shape, dtype, load, reader)


def _labchart(path: Path, arrays: dict[str, Array], key: str | None) -> SignalFile:
    """LabChart lays all channels and blocks end to end in `data`, and indexes them from 1, or with -1."""
    starts, ends, rates = (arrays[name].load() for name in ("datastart", "dataend", "samplerate"))
    blocks = [f"block {number + 1}" for number in range(starts.shape[1])]
    if key is not None and key.casefold() not in blocks:
        raise InputError(f"{path} has no {key!r} for --key; it has {listed(blocks)}.")
    if arrays["data"].dtype.kind != "f" and "scaleunits" in arrays:
        raise InputError(f"{path} holds unscaled 16-bit counts: export it from LabChart as floating point.")
    data = arrays["data"].reader(arrays["data"].shape[0] > 1)
    channels = []
    for block in range(len(blocks)) if key is None else [blocks.index(key.casefold())]:
        for row, title in enumerate(np.ravel(arrays["titles"].load())):
            first, stop = int(starts[row, block]) - 1, int(ends[row, block])
            if first < 0:
                continue
            unit = int(arrays["unittextmap"].load()[row, block]) if "unittextmap" in arrays else 0
            unit = str(np.ravel(arrays["unittext"].load())[unit - 1]).strip() if unit > 0 else ""
            rate_hz, reader = float(rates[row, block]), partial(read_span, data, first, stop)
            channels.append(
                Channel(str(title).strip(), rate_hz, unit, stop - first, reader, 0, blocks[block])
            )
    return SignalFile(path, "LabChart MAT", tuple(channels))
