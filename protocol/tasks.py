"""What a client can ask the loop to do."""

from typing import Annotated, Literal

from pydantic import Field

from .model import Model, Name


class Circle(Model):
    """radius × (cos, sin) on the first two joints."""

    shape: Literal["circle"] = "circle"
    radius_deg: float = Field(default=20.0, gt=0, le=180)
    period_s: float = Field(default=10.0, ge=0.5, le=3600)
    cycles: float = Field(default=2, gt=0, le=10_000)


class Live(Model):
    """The owner streams the target, with `set_target`."""

    shape: Literal["live"] = "live"


Target = Annotated[Circle | Live, Field(discriminator="shape")]


class _Task(Model):
    probe: bool = False
    """Double some pulses, as the rig file's `[probe]` table says."""


class Track(_Task):
    kind: Literal["track"] = "track"
    controller: Name = "pid-rising"
    target: Target = Circle()


class Calibrate(_Task):
    kind: Literal["calibrate"] = "calibrate"


class Direct(_Task):
    """The owner streams intensities, with `set_intensities`. Each holds for `hold_s`, then falls to 0."""

    kind: Literal["direct"] = "direct"
    hold_s: float = Field(default=0.15, gt=0, le=1)


class Constant(_Task):
    """Fixed intensities, one per channel, for a fixed time."""

    kind: Literal["constant"] = "constant"
    intensities: tuple[Annotated[float, Field(ge=0)], ...] = Field(max_length=64)
    duration_s: float = Field(gt=0, le=86_400)


Task = Annotated[Track | Calibrate | Direct | Constant, Field(discriminator="kind")]


class SetTarget(Model):
    op: Literal["set_target"] = "set_target"
    angles_deg: tuple[float, ...] = Field(max_length=64)


class SetIntensities(Model):
    op: Literal["set_intensities"] = "set_intensities"
    intensities: tuple[Annotated[float, Field(ge=0)], ...] = Field(max_length=64)


class Switch(Model):
    """Change the controller, the target or both, without a jump."""

    op: Literal["switch"] = "switch"
    controller: Name | None = None
    target: Target | None = None


Update = Annotated[SetTarget | SetIntensities | Switch, Field(discriminator="op")]
"""What the owner can send to a running task."""
