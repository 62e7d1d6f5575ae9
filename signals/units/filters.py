"""The saved form of learned motor-unit filters."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ...protocol.model import Model
from .decoding import Learned


class UnitFilter(Model):
    weights: tuple[tuple[float, ...], ...] = Field(min_length=1, max_length=256)
    """A row per delay, oldest first; a column per channel. A typical discharge gives an output of 1."""
    threshold: float = Field(gt=0)
    delay_s: float = Field(ge=-0.2, le=0.2)
    """From the action potential's peak to the output's."""
    silhouette: float


class UnitFilters(Learned):
    kind: Literal["motor-unit filters"] = "motor-unit filters"
    low_hz: float = Field(gt=0)
    high_hz: float | None
    step: int = Field(ge=1)
    """Every `step`-th sample is used."""
    units: tuple[UnitFilter, ...] = Field(max_length=256)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        nyquist_hz = self.rate_hz / self.step / 2
        if not self.low_hz < (self.high_hz or nyquist_hz) <= nyquist_hz or self.high_hz in (0, nyquist_hz):
            raise ValueError("low_hz and high_hz must rise and lie below half of the rate")
        widths = {len(row) for unit in self.units for row in unit.weights}
        if len({len(unit.weights) for unit in self.units}) > 1 or widths - {len(self.channels)}:
            raise ValueError("all weights must have the same number of rows, and a column per channel")
        return self
