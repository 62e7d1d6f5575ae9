"""NumPy's .npz and .npy. Time runs along the last axis. Pickled arrays are never loaded."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Reader, SignalFile
from .arrays import MAX_ARRAYS, Array, Arrays, check_whole, in_memory
from .raw import Bytes, RawTable

# The lengths of the name and of the extra field, in a member's local header.
_LOCAL_HEADER = struct.Struct("<26xHH")


def read(path: Path, key: str | None) -> SignalFile:
    source = Bytes(path)
    if source.file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        return Arrays(path, {key or "signal": _array(path, source, None, None)}, time_last=True).file(
            "NPY", key
        )
    archive = zipfile.ZipFile(source.file)
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(
            f"{path} is a zip file without numpy arrays: unpack it, or save a spreadsheet as CSV."
        )
    if len(members) > MAX_ARRAYS:
        raise InputError(f"{path} has more than the limit of {MAX_ARRAYS} arrays.")
    arrays = {member.filename[:-4]: _array(path, source, archive, member) for member in members}
    pickled = [name for name, array in arrays.items() if array.dtype.hasobject]
    if (key or "emg") in pickled:
        raise InputError(
            f"{key or 'emg'!r} in {path} holds pickled objects, which could run code: save it as plain numbers."
        )
    found = Arrays(path, {name: a for name, a in arrays.items() if name not in pickled}, time_last=True)
    found.notes += [f"{name!r} holds pickled objects, and is left out." for name in pickled[:5]]
    return found.file("NPZ", key)


def _array(
    path: Path, source: Bytes, archive: zipfile.ZipFile | None, member: zipfile.ZipInfo | None
) -> Array:
    def stream() -> IO[bytes]:
        return archive.open(member) if archive and member else path.open("rb")

    with stream() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        header_bytes = file.tell()
    size = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and header_bytes + size > (member.file_size if member else path.stat().st_size):
        raise InputError(f"{path} is cut off: an array lacks samples that it declares.")

    def load() -> NDArray[Any]:
        with stream() as file:
            return npy.read_array(file, allow_pickle=False)

    @cache
    def unpacked() -> tuple[Bytes, int]:
        if member is None:
            return source, header_bytes
        if member.compress_type == zipfile.ZIP_STORED:
            # zipfile checks the checksum once it reaches the end.
            with stream() as file:
                while file.read(1 << 20):
                    pass
            lengths = _LOCAL_HEADER.unpack(source.read(member.header_offset, _LOCAL_HEADER.size))
            return source, member.header_offset + _LOCAL_HEADER.size + sum(lengths) + header_bytes
        # Rows lie one after another, so a compressed stream cannot give them side by side.
        spool = Bytes()
        spool.reserve(size)
        with stream() as file:
            while block := file.read(1 << 20):
                spool.append(block)
        return spool, header_bytes

    def reader(time_first: bool) -> Reader:
        if fortran and len(shape) > 2:
            check_whole(path, "An array in Fortran order", size)
            return in_memory(load()).reader(time_first)
        samples = shape[0 if time_first else -1]
        layout = (math.prod(shape) // samples, samples)
        return lambda rows: RawTable(*unpacked(), dtype, layout, fortran != time_first)(rows)

    return Array(shape, np.dtype(dtype), load, reader)
