"""What the motor-unit and the spike decoders have in common."""

import json
from collections.abc import Iterable, Sequence
from typing import Annotated, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ...protocol.errors import InputError
from ...protocol.model import Model, validate_saved

VERSION = 1
MAX_FILE_BYTES = 32 * 1024 * 1024
RATE_TOLERANCE = 1e-3
_MICRO = str.maketrans("µμ", "uu")


class Discharges(NamedTuple):
    t_s: NDArray[np.float64]
    """Since the decoder's first sample."""
    unit: NDArray[np.intp]
    size: NDArray[np.float64]
    """1 is the unit's typical discharge."""

    def of(self, unit: int) -> NDArray[np.float64]:
        return self.t_s[self.unit == unit]


NO_DISCHARGES = Discharges(np.empty(0), np.empty(0, np.intp), np.empty(0))


class Decoder(Protocol):
    latency_s: float
    """Every discharge older than this has been reported."""

    def feed(self, block: NDArray[np.floating]) -> Discharges: ...


class Learned(Model):
    """The head of a saved file: the signal that it was learned on."""

    version: int = VERSION
    channels: tuple[str, ...] = Field(min_length=1, max_length=1024)
    channel_units: tuple[str, ...]
    rate_hz: Annotated[float, Field(gt=0, le=1e7)]

    @model_validator(mode="after")
    def _a_unit_per_channel(self) -> Self:
        if len(self.channel_units) != len(self.channels):
            raise ValueError("channel_units must have an entry per channel")
        return self

    @classmethod
    def parse(cls, text: str, origin: object) -> Self:
        """`origin` names the file in errors."""
        try:
            values = json.loads(text)
        except (ValueError, RecursionError):
            values = None
        kind = cls.model_fields["kind"].default
        if not isinstance(values, dict) or values.get("kind") != kind:
            raise InputError(f"{origin} does not hold {kind}: give a file that --save has written.")
        return validate_saved(cls, values, VERSION, origin)

    def check_fits(self, channels: int, rate_hz: float) -> None:
        if abs(rate_hz / self.rate_hz - 1) > RATE_TOLERANCE:
            raise InputError(
                f"The units were learned at {self.rate_hz:g} Hz, but this signal has {rate_hz:g} Hz: "
                "learn them on a recording at that rate."
            )
        if channels != len(self.channels):
            raise InputError(
                f"The units were learned on {len(self.channels)} channels, but this signal has {channels}: "
                "choose the same ones, in the same order."
            )

    def unit_conflict(self, units: Sequence[str]) -> str | None:
        """In words, if a signal in these units would have another scale than the learned one."""
        for own, other in zip(self.channel_units, units, strict=True):
            if own.translate(_MICRO) != other.translate(_MICRO):
                own, other = own or "no stated unit", other or "no stated unit"
                return f"the units were learned on a signal in {own}, but this one is in {other}"
        return None


def in_order(parts: Iterable[Discharges]) -> Discharges:
    t_s, unit, size = (np.concatenate(column) for column in zip(NO_DISCHARGES, *parts, strict=True))
    order = np.argsort(t_s, kind="stable")
    return Discharges(t_s[order], unit[order], size[order])


def decode_all(decoder: Decoder, blocks: Iterable[NDArray[np.floating]], rate_hz: float) -> Discharges:
    """A whole recording, in bounded memory."""
    parts, samples, channels = [], 0, 0
    for block in blocks:
        parts.append(decoder.feed(block))
        channels, samples = len(block), samples + block.shape[1]
    if samples:
        parts.append(decoder.feed(np.full((channels, int(decoder.latency_s * rate_hz) + 2), np.nan)))
    found = in_order(parts)
    inside = (found.t_s >= 0) & (found.t_s < samples / rate_hz)
    return Discharges(*(column[inside] for column in found))  # pyright: ignore[reportArgumentType]
