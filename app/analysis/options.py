"""The options that every `fesd analyze` command has."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..terminal.flag_groups import Command, with_flags
from ..terminal.output import JsonOption
from ..terminal.output_files import CsvOption, FigureOption, check_outputs
from .signal_options import ChannelOption, FileArgument, KeyOption, RateOption, open_selected

if TYPE_CHECKING:
    from ...records.files import SignalFile, Signals


@dataclass(frozen=True)
class Shared:
    path: FileArgument
    csv: CsvOption = None
    figure: FigureOption = None
    key: KeyOption = None
    rate: RateOption = None
    channel: ChannelOption = None
    as_json: JsonOption = False

    def check_files(self, *outputs: Path | None, other_input: Path | None = None) -> None:
        """`outputs` are the command's own."""
        check_outputs((self.path, other_input), self.figure, self.csv, *outputs)

    def open(self) -> "SignalFile":
        from ...records.files import open_signals

        return open_signals(self.path, key=self.key, rate_hz=self.rate)

    def open_selected(self, prefer: str = "emg") -> "Signals":
        return open_selected(self.path, self.key, self.rate, self.channel, prefer)[1]


def analysis_command(row: str) -> Callable[[Command], Command]:
    """Gives a command these options in place of its parameter `shared`. `row` is what --csv writes a row for."""

    def decorate(command: Command) -> Command:
        command.__doc__ = f"{command.__doc__}\n\nWith --csv, it writes a row per {row}."
        return with_flags(command, "shared", Shared)

    return decorate
