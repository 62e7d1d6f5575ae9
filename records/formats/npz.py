"""NumPy's .npz and .npy. Time runs along the last axis. Pickled arrays are never loaded."""

import math
import shutil
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..channels import Channel, SignalFile, check_width, listed
from .raw import Bytes, RawTable


def read(path: Path, key: str | None) -> SignalFile:
    with zipfile.ZipFile(path) as archive:
        members = {i.filename[:-4]: i for i in archive.infolist() if i.filename.endswith(".npy")}

    def load(name: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(members[name]) as file:
            return npy.read_array(file, allow_pickle=False)

    key = key or "emg"
    if key not in members:
        raise InputError(f"{path} has no array {key!r}; choose one with --key: {listed(members)}.")
    source = Bytes()
    with zipfile.ZipFile(path) as archive, archive.open(members[key]) as file:
        shutil.copyfileobj(file, source.file)
    source.file.seek(0)
    npy.read_magic(source.file)
    shape, fortran, dtype = npy.read_array_header_1_0(source.file)
    rows = math.prod(shape[:-1])
    check_width(path, rows)
    table = RawTable(source, source.file.tell(), dtype, (rows, shape[-1]), fortran)
    rate = float(load("fs").item()) if "fs" in members else None
    names = [str(n) for n in load("names")] if "names" in members else []
    if len(names) != rows:
        names = [f"{key}_{row}" for row in range(rows)] if len(shape) > 1 else [key]
    channels = tuple(Channel(name, rate, "", shape[-1], table, row, key) for row, name in enumerate(names))
    return SignalFile(path, "NPZ", channels, (), {name: partial(load, name) for name in members})
