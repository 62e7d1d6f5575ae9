"""Reads arrays that lie plainly in a file. A memory map would count against the process's memory."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...protocol.errors import FesdError, InputError
from ..channels import BLOCK_VALUES


class Bytes:
    """An open file, or without a path a nameless temporary one, closed when its last reader is gone."""

    def __init__(self, path: Path | None = None) -> None:
        self.file: IO[bytes] = path.open("rb") if path else tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def reserve(self, size: int) -> None:
        """Refuse to unpack what would fill the disk that a running daemon may record to."""
        if size > shutil.disk_usage(tempfile.gettempdir()).free / 2:
            raise InputError(
                f"Unpacking this file takes {size / 1e9:.1f} GB, over half of what is free in "
                f"{tempfile.gettempdir()}: set TMPDIR to a larger disk."
            )

    def append(self, data: bytes) -> int:
        """Returns where it begins."""
        offset = self.file.tell()
        try:
            self.file.write(data)
            self.file.flush()
        except OSError as error:
            raise FesdError(
                f"Cannot unpack the file into {tempfile.gettempdir()} ({error.strerror}): "
                "set TMPDIR to a larger disk."
            ) from None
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
