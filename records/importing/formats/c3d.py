"""C3D. ezc3d loads a whole file at many times its size, so it is given a few frames at a time."""

import contextlib
import importlib.util
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ....protocol.errors import InputError
from ..channels import Channel, SignalFile
from .raw import Bytes

_BLOCK = 512
_PIECE_BYTES = 1 << 20
_TRIAL_S = 20
_INTEL, _DEC, _MIPS = 84, 85, 86
_KINDS = {
    "ANGLES": "ANGLE_UNITS",
    "FORCES": "FORCE_UNITS",
    "MOMENTS": "MOMENT_UNITS",
    "POWERS": "POWER_UNITS",
}


class _Frames:
    def __init__(self, path: Path) -> None:
        self.source = Bytes(path)
        head = self.source.read(0, _BLOCK)
        processor = self.source.read((head[0] - 1) * _BLOCK, 4)[3] if head[0] and head[1] == 0x50 else 0
        if processor not in (_INTEL, _DEC, _MIPS):
            raise ValueError("it has no C3D header")
        order = ">" if processor == _MIPS else "<"
        points, analog, first, last, start = struct.unpack_from(f"{order}2x4H6xH", head)
        # A negative scale factor means 4-byte floats; its sign lies in another byte on each processor.
        floats = head[{_INTEL: 15, _DEC: 13, _MIPS: 12}[processor]] & 0x80
        self.size = (4 * points + analog) * (4 if floats else 2)
        self.header = self.source.read(0, (start - 1) * _BLOCK)
        present = (path.stat().st_size - len(self.header)) // self.size
        self.declared = last - first + 1
        # The header's count stops at 65535; past it, all but the last block's padding is frames.
        self.count = present if last == 0xFFFF else min(present, self.declared)
        self.step = max(min(_PIECE_BYTES // self.size, self.declared), 1)

    @contextlib.contextmanager
    def _piece(self, first: int, count: int) -> Iterator[str]:
        with tempfile.NamedTemporaryFile(suffix=".c3d") as piece:
            piece.write(
                self.header + self.source.read(len(self.header) + first * self.size, count * self.size)
            )
            piece.flush()
            yield piece.name

    def try_header(self) -> None:
        """In a process of its own, since damaged parameters can crash or hang ezc3d."""
        with self._piece(0, 1) as name:
            trial = [sys.executable, "-P", "-c", "import ezc3d, sys; ezc3d.c3d(sys.argv[1])", name]
            try:
                subprocess.run(trial, capture_output=True, timeout=_TRIAL_S, check=True)
            except subprocess.SubprocessError:
                raise ValueError("its C3D parameters do not load") from None

    def load(self, first: int, count: int) -> Any:
        import ezc3d

        with self._piece(first, count) as name:
            return ezc3d.c3d(name)

    def blocks(self, points: bool, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        first = 0
        while first < self.count:
            data = self.load(first, min(self.step, self.count - first))["data"]
            # ezc3d stops at the count in POINT:FRAMES, which long files get wrong.
            if not (loaded := data["points"].shape[-1]):
                raise ValueError(f"frame {first} does not load")
            first += loaded
            table = data["points"][:3].swapaxes(0, 1) if points else data["analogs"]
            yield table.reshape(-1, table.shape[-1])[list(rows)]


def read(path: Path, key: str | None) -> SignalFile:
    if importlib.util.find_spec("ezc3d") is None:
        raise InputError("C3D files need fesd's 'c3d' extra: in the checkout, run pip install '.[c3d]'.")
    if key not in (None, "analog", "points"):
        raise InputError(f"{path} has no {key!r} for --key; it has 'analog' and 'points'.")
    frames = _Frames(path)
    if frames.count < 1:
        raise InputError(f"{path} holds no samples.")
    frames.try_header()
    c3d = frames.load(0, 1)
    _, analogs, each = c3d["data"]["analogs"].shape
    points = key == "points" or (key is None and not analogs)
    group = c3d["parameters"]["POINT" if points else "ANALOG"]
    reader, rate_hz = partial(frames.blocks, points), float(f"{group['RATE']['value'][0]:.7g}")
    labels = _all(group, "LABELS", c3d["data"]["points"].shape[1] if points else analogs)
    if points:
        names = [f"{label}: {axis}" for label in labels for axis in "XYZ"]
        units = [_point_unit(group, label) for label in labels for _ in "XYZ"]
    else:
        names, units = labels, _all(group, "UNITS", analogs)
    samples = frames.count * (1 if points else each)
    channels = tuple(
        Channel(name or f"channel_{row}", rate_hz, unit, samples, reader, row)
        for row, (name, unit) in enumerate(zip(names, units, strict=True))
    )
    cut = (f"The file is cut off after {frames.count} of its {frames.declared} frames.",)
    return SignalFile(path, "C3D", channels, cut if frames.count < frames.declared else ())


def _all(group: Any, name: str, count: int) -> list[str]:
    """A list longer than 255 goes on in NAME2, NAME3 and so on."""
    parts = (group[key]["value"] for key in (name, *(f"{name}{n}" for n in range(2, 20))) if key in group)
    texts = [str(text).encode(errors="replace").decode().strip() for part in parts for text in part]
    return (texts + [""] * count)[:count]


def _point_unit(group: Any, label: str) -> str:
    """A model's angles, forces, moments and powers are stored as points too."""
    kinds = (units for kind, units in _KINDS.items() if kind in group and label in group[kind]["value"])
    return _all(group, next(kinds, "UNITS"), 1)[0]
