"""Reads arrays that lie plainly in a file. A memory map would count against the process's memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ....protocol.errors import FesdError, InputError
from ..channels import BLOCK_VALUES


class Bytes:
    """An open file, or without a path a nameless temporary one, closed when its last reader is gone."""

    def __init__(self, path: Path | None = None, *, folder: Path | None = None) -> None:
        self.file: IO[bytes] = path.open("rb") if path else tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self._folder, self._size = folder, 0

    def reserve(self, size: int) -> None:
        """Refuse to unpack what would fill the disk that a running daemon may record to."""
        disk = os.fstatvfs(self.file.fileno())
        if size > disk.f_bavail * disk.f_frsize / 2:
            raise InputError(
                f"Unpacking takes {size / 1e9:.3g} GB, over half of the free space{self._advice}"
            )

    @property
    def _advice(self) -> str:
        if self._folder:
            return f" in {self._folder}: write to a larger disk."
        return f" in {tempfile.gettempdir()}: set TMPDIR to a larger disk."

    def append(self, data: bytes) -> int:
        """Returns where it begins."""
        offset, rest = self._size, memoryview(data)
        try:
            while rest:
                rest = rest[self.file.write(rest) :]
        except OSError as error:
            raise FesdError(f"Unpacking failed ({error.strerror}){self._advice}") from None
        self._size += len(data)
        return offset

    def read(self, offset: int, size: int) -> bytes:
        data = os.pread(self.file.fileno(), size, offset)
        if len(data) < size:
            raise InputError("The file ends before the samples that it declares: it is cut off.")
        return data


class RawTable:
    """A `Reader` of channels stored one after another or, if `interleaved`, sample by sample."""

    def __init__(
        self, source: Bytes, offset: int, dtype: DTypeLike, shape: tuple[int, int], interleaved: bool
    ) -> None:
        self.source, self.offset, self.dtype = source, offset, np.dtype(dtype)
        self.channels, self.samples = shape
        self.interleaved = interleaved

    def __call__(self, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        step = max(BLOCK_VALUES // (self.channels if self.interleaved else len(rows)), 1)
        for start in range(0, self.samples, step):
            count = min(step, self.samples - start)
            if self.interleaved:
                block = self._values(start * self.channels, count * self.channels)
                yield block.reshape(count, self.channels).T[list(rows)]
            else:
                yield np.stack([self._values(row * self.samples + start, count) for row in rows])

    def _values(self, first: int, count: int) -> NDArray[Any]:
        size = self.dtype.itemsize
        return np.frombuffer(self.source.read(self.offset + first * size, count * size), self.dtype)
