"""Opens a file of signals, whatever program wrote it."""

import importlib
import stat
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..protocol.errors import FesdError, InputError
from .importing.channels import MAX_RATE_HZ, MAX_SAMPLES, Channel, Reader, SignalFile, Signals, check_width

__all__ = ["Channel", "SignalFile", "Signals", "open_signals"]

# How a file begins, and its reader in `formats`. The first that fits counts; anything else is text.
_SIGNATURES = (
    (b"\x89MCAP", "recorded"),
    (b"PK\x03\x04", "npz"),
    (b"PK\x05\x06", "npz"),
    (b"\x93NUMPY", "npz"),
    (b"\x89HDF", "hdf5"),
    (b"MATLAB 7.3", "hdf5"),
    (b"MATLAB 5", "mat"),
    (b"\xffBIOSEMI", "edf"),
    (b"RIFF", "wav"),
    (b"RIFX", "wav"),
    (b"RF64", "wav"),
    (b"TDSm", "tdms"),
)
_ENDINGS = {
    ".mcap": "recorded", ".npz": "npz", ".npy": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".mat": "mat",
    ".edf": "edf", ".bdf": "edf", ".rec": "edf", ".wav": "wav", ".tdms": "tdms", ".c3d": "c3d",
}  # fmt: skip


def open_signals(
    path: str | PathLike[str], *, key: str | None = None, rate_hz: float | None = None
) -> SignalFile:
    """`key` names the array, group or stream to read. `rate_hz` is for a file that states no rate."""
    path = Path(path)
    if rate_hz is not None and not 0 < rate_hz <= MAX_RATE_HZ:
        raise InputError(f"The sample rate must be above 0 and at most {MAX_RATE_HZ:g} Hz, not {rate_hz:g}.")
    module = importlib.import_module(f".importing.formats.{_format(path)}", __package__)
    file: SignalFile = _guarded(path, module.read, path, key)
    if key is not None and module.__name__.endswith(("edf", "wav")):
        raise InputError(f"{path} has nothing for --key to choose: choose among its channels with --channel.")
    check_width(path, len(file.channels))
    readers = {id(c.reader): partial(_guarded_blocks, path, c.reader) for c in file.channels}
    repeated = Counter(channel.name for channel in file.channels)
    channels = tuple(
        replace(
            channel,
            name=f"{channel.group}: {channel.name}"
            if repeated[channel.name] > 1 and channel.group
            else channel.name,
            rate_hz=(file.rate_assumed and rate_hz) or _checked_rate(path, channel) or rate_hz,
            reader=readers[id(channel.reader)],
        )
        for channel in file.channels
    )
    if rate_hz and channels and not any(abs((c.rate_hz or 0) / rate_hz - 1) < 1e-3 for c in channels):
        raise InputError(
            f"{path} states a rate of {channels[0].rate_hz:g} Hz, not {rate_hz:g} Hz: leave out --rate."
        )
    notes = tuple(note for note in file.notes if not (rate_hz and "have no unit" in note))
    arrays = {name: partial(_guarded, path, load) for name, load in file.arrays.items()}
    return replace(file, channels=channels, notes=notes, arrays=arrays)


def _checked_rate(path: Path, channel: Channel) -> float | None:
    if channel.samples > MAX_SAMPLES:
        raise InputError(f"{path} has more than the limit of {MAX_SAMPLES:,} samples in {channel.name!r}.")
    if channel.rate_hz is not None and not 0 < channel.rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{path} gives {channel.name!r} a rate of {channel.rate_hz:g} Hz; "
            f"it must be above 0 and at most {MAX_RATE_HZ:g} Hz."
        )
    return channel.rate_hz


def _format(path: Path) -> str:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is not a regular file: name a file on disk.")
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not head and path.suffix != ".mcap":
        raise InputError(f"{path} is empty.")
    by_ending = _ENDINGS.get(path.suffix.lower(), "text")
    return next((name for signature, name in _SIGNATURES if head.startswith(signature)), by_ending)


def _guarded(path: Path, function: Any, *arguments: Any) -> Any:
    """The libraries meet a damaged file with errors of every type."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)
    except FesdError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {path}, which is damaged or of another format: {cause}.") from error


def _guarded_blocks(path: Path, reader: Reader, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
    blocks = _guarded(path, reader, rows)
    while (block := _guarded(path, next, blocks, None)) is not None:
        yield block
