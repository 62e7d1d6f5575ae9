"""The saved form of learned spike waveforms."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...protocol.model import Model
from ..units.decoding import Learned
from ..windows import Array

MAX_CHANNELS, MAX_UNITS = 32, 64


def whitened(signal: Array, taps: Array) -> Array:
    """Both have a row per channel. The result is as long as the signal."""
    return np.array([np.convolve(row, own)[: len(row)] for row, own in zip(signal, taps, strict=True)])


class Template(Model):
    waveform: tuple[tuple[float, ...], ...]
    """A row per channel, in the signal's unit, after the high-pass."""
    peak: int = Field(ge=0)
    """In samples from the waveform's start: the instant that is reported."""
    smallest: float = Field(gt=0)
    """The least size, as a share of the waveform's, that counts as a spike."""
    snr: float


class Templates(Learned):
    kind: Literal["spike templates"] = "spike templates"
    highpass_hz: float = Field(gt=0)
    whitening: tuple[tuple[float, ...], ...]
    """Per channel, the taps of a filter that signal and waveforms pass before they are compared."""
    core: tuple[int, int]
    """The samples of a waveform that hold most of its energy."""
    units: tuple[Template, ...] = Field(max_length=MAX_UNITS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.highpass_hz >= self.rate_hz / 2:
            raise ValueError("highpass_hz must be below half of the rate")
        if {len(self.whitening), *(len(unit.waveform) for unit in self.units)} != {len(self.channels)}:
            raise ValueError("whitening and each waveform must have a row per channel")
        if len({len(row) for row in self.whitening}) > 1 or not self.whitening[0]:
            raise ValueError("the rows of whitening must be equally long")
        lengths = {len(row) for unit in self.units for row in unit.waveform}
        if len(lengths) > 1 or not 0 <= self.core[0] < self.core[1] <= min(lengths, default=self.core[1]):
            raise ValueError("all waveforms must be equally long, and core must lie within them")
        if not all(shape[:, slice(*self.core)].any() for shape in self.whitened()):
            raise ValueError("a waveform is all zeros")
        return self

    def whitened(self) -> list[Array]:
        return [whitened(np.array(unit.waveform), np.array(self.whitening)) for unit in self.units]
