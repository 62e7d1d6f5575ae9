"""Walks the records of a recording's files. Unlike the library's readers it takes a cut-off end as an end."""

import json
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import IO, Any

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, Metadata
from mcap.stream_reader import get_chunk_data_stream
from mcap.writer import MCAP0_MAGIC

from ...protocol.errors import InputError
from .writer import IDENTITY, RIG, VERSION

MAX_RECORD_BYTES = 128 << 20
_RECORD = struct.Struct("<BQ")
# channel, sequence, log time, publish time
_MESSAGE = struct.Struct("<HIQQ")
_CHANNEL, _MESSAGE_OP, _CHUNK, _METADATA, _DATA_END = (
    int(code) for code in (Opcode.CHANNEL, Opcode.MESSAGE, Opcode.CHUNK, Opcode.METADATA, Opcode.DATA_END)
)


@dataclass(frozen=True)
class Part:
    path: Path
    size: int
    """When it was opened. Reading stops there, so every pass over a growing file sees the same data."""
    id: str
    number: int
    metadata: dict[str, Any]


def read_part(path: Path) -> Part:
    found: dict[str, dict[str, str]] = {}
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            if not MCAP0_MAGIC.startswith(file.read(len(MCAP0_MAGIC))):
                raise InputError(f"{path} is not a fesd recording: those are .mcap files from `fesd run`.")
            has_messages = False
            for opcode, body in _records(path, file, size - file.tell()):
                has_messages |= opcode == _MESSAGE_OP
                if opcode == _METADATA:
                    record = Metadata.read(ReadDataStream(BytesIO(body)))
                    found[record.name] = record.metadata
                if IDENTITY in found and RIG in found:
                    break
        if has_messages and IDENTITY not in found:
            raise InputError(f"{path} is another program's MCAP file, not a fesd recording.")
        identity = found.get(IDENTITY, {"version": "1", "id": "", "part": "1"})
        if int(identity["version"]) > VERSION:
            raise InputError(
                f"{path} is a recording of version {identity['version']}, "
                f"and this fesd reads up to version {VERSION}: update fesd."
            )
        metadata = dict(json.loads(found[RIG]["json"])) if RIG in found else {}
        return Part(path, size, identity["id"], int(identity["part"]), metadata)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the recording {path}: {error.strerror}.") from None
    except Exception as error:
        raise InputError(f"The start of the recording {path} is damaged: {error!r}.") from None


def find_parts(path: Path) -> list[Part]:
    """All parts of the recording that lie in `path`'s folder, whatever they are called now."""
    given = read_part(path)
    parts = {given.number: given}
    # Among copies of one part, the longest holds the most.
    for other in sorted(path.parent.glob("*.mcap")) if given.id else ():
        try:
            with other.open("rb") as file:
                if given.id.encode() not in file.read(512):
                    continue
            part = read_part(other)
        except (OSError, InputError):
            continue
        if part.number != given.number and part.size >= parts.get(part.number, part).size:
            parts[part.number] = part
    return [parts[number] for number in sorted(parts)]


def read_messages(part: Part, topics: Collection[str] | None) -> Iterator[tuple[float, bytes]]:
    """Arrival time and wire message."""
    prefixes: dict[int, bytes] = {}
    with part.path.open("rb", buffering=1 << 18) as file:
        file.seek(len(MCAP0_MAGIC))
        for opcode, body in _records(part.path, file, part.size - file.tell()):
            try:
                if opcode == _MESSAGE_OP:
                    channel, _, t_ns, _ = _MESSAGE.unpack_from(body)
                    if channel in prefixes:
                        yield t_ns / 1e9, prefixes[channel] + body[_MESSAGE.size :]
                elif opcode == _CHANNEL:
                    record = Channel.read(ReadDataStream(BytesIO(body)))
                    if topics is None or record.topic in topics:
                        prefixes[record.id] = record.topic.encode() + b"\0"
            except Exception:
                raise _damaged(part.path, file) from None


def _records(path: Path, file: IO[bytes], left: int, nested: bool = False) -> Iterator[tuple[int, bytes]]:
    while left >= _RECORD.size and len(head := file.read(_RECORD.size)) == _RECORD.size:
        opcode, length = _RECORD.unpack(head)
        left -= _RECORD.size + length
        if opcode == _DATA_END or (opcode == 0 and _only_zeros(file)):
            return
        if opcode == 0 or length > MAX_RECORD_BYTES:
            raise _damaged(path, file)
        if left < 0 or len(body := file.read(length)) < length:
            return
        if opcode != _CHUNK or nested:
            yield opcode, body
            continue
        # fesd writes no chunks, but `mcap compress` makes them of its files.
        try:
            chunk = Chunk.read(ReadDataStream(BytesIO(body)))
            if chunk.uncompressed_size > MAX_RECORD_BYTES:
                raise ValueError
            stream, size = get_chunk_data_stream(chunk, validate_crc=True)
        except Exception:
            raise _damaged(path, file) from None
        yield from _records(path, BytesIO(stream.read(size)), size, nested=True)


def _only_zeros(file: IO[bytes]) -> bool:
    """A power cut can leave a file longer than what reached the disk."""
    return not any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 20), b""))


def _damaged(path: Path, file: IO[bytes]) -> InputError:
    return InputError(
        f"The recording {path} is damaged near byte {file.tell()}; a copy cut off before that byte will open."
    )
