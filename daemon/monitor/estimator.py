"""One group of live estimators in the monitor process."""

from typing import NamedTuple, Protocol

from ...protocol.frames import Frame
from ...protocol.topics import Stream


class Alert(NamedTuple):
    text: str
    ramp_down: bool = False
    """End the run as well as warn."""


class Estimator(Protocol):
    inputs: tuple[str, ...]
    """The topics to feed it: sources', `pulses`, or those of an estimator before it."""
    streams: tuple[Stream, ...]

    def feed(self, frame: Frame) -> list[Frame | Alert]: ...
