"""The bursts of a stride, and the peak angle that each is there to produce."""

from typing import Literal, Self

from pydantic import Field, model_validator

from .model import Model, Name

AFTER_BURST_S = 0.2
"""A burst's peak is looked for from its start until this long after its end."""


class Burst(Model):
    """Times count from the start of the stride."""

    channel: Name
    start_s: float = Field(ge=0)
    end_s: float
    joint: Name
    peak: Literal["max", "min"]
    target_deg: float = Field(ge=-360, le=360)
    brake: Name | None = None
    """A channel that takes the burst's place if the joint overshoots even without it."""

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.end_s - self.start_s < 0.1 - 1e-9:
            raise ValueError("end_s must be at least 0.1 s after start_s")
        return self


def walking() -> tuple[Burst, ...]:
    """The peaks of swing in a recording of walking by the Human Motion and Control Lab, Cleveland State
    University (GaitAnalysisToolKit, Apache-2.0), each the mean of two strides. The pace is slower.
    """
    rows = (
        ("calf", 0.0, 0.3, "ankle", "max", 26.4),
        ("hamstrings", 0.0, 0.45, "knee", "max", 64.5),
        ("hip_flexors", 0.1, 0.9, "hip", "max", 22.4),
        ("tibialis", 0.45, 0.95, "ankle", "min", 4.9),
        ("quadriceps", 0.6, 0.95, "knee", "min", 6.9, "hamstrings"),
    )
    return tuple(Burst.model_validate(dict(zip(Burst.model_fields, row, strict=False))) for row in rows)
