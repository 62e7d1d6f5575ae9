"""The arguments of every command that reads a file of signals."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...protocol.errors import InputError
from ..terminal.output import err

if TYPE_CHECKING:
    from ...records.files import SignalFile, Signals

FileArgument = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A recording, or a CSV, text, EDF, BDF, WAV, NPZ, MAT, HDF5, TDMS or C3D file."
    ),
]
KeyOption = Annotated[
    str | None, typer.Option("--key", help="The array, group or stream to read, in a file of several.")
]
RateOption = Annotated[
    float | None, typer.Option("--rate", metavar="HZ", help="The sample rate, for a file that states none.")
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        help="A name, a number from 0, a range such as 0-7 or a pattern such as 'EMG*'. Repeatable.",
    ),
]


def open_selected(
    path: Path, key: str | None, rate_hz: float | None, channels: list[str] | None, prefer: str = "emg"
) -> "tuple[SignalFile, Signals]":
    """Open the file, choose its channels, and tell the user on stderr what was left out."""
    from ...records.files import open_signals

    file = open_signals(path, key=key, rate_hz=rate_hz)
    signals = file.select(channels, prefer=prefer)
    for note in signals.notes:
        err.print(note)
    return file, signals


def one_channel(file: "SignalFile", name: str, option: str, rate_hz: float | None) -> "Signals":
    """One channel, or one array that is not among the file's default channels and is opened at `rate_hz`."""
    from ...records.files import open_signals

    try:
        signals = file.select([name])
    except InputError:
        if name not in file.arrays:
            raise
        signals = open_signals(file.path, key=name, rate_hz=rate_hz).select()
    if len(signals.names) > 1:
        raise InputError(f"{option} {name} means {len(signals.names)} channels: name one.")
    return signals
