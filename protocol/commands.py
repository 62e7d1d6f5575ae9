"""Commands and their replies: one JSON object each way."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from .model import Model
from .tasks import SetIntensities, SetTarget, Switch, Task
from .topics import Stream

MAX_BYTES = 1024 * 1024
MAX_PER_S = 1000
"""Per connection. Each KiB of a long command counts as one more command."""


class Query(Model):
    op: Literal["status", "calibration", "reset"]


class Start(Model):
    op: Literal["start"]
    task: Task
    stops: int | None = None
    """From `status`. The start is refused if anybody has said stop since."""


class Stop(Model):
    op: Literal["stop"]
    run: int | None = None
    """Stop only if this is the run in progress."""


class Mark(Model):
    op: Literal["mark"]
    text: str = Field(min_length=1, max_length=1000)


class _Owned(Model):
    token: str = Field(max_length=64)


class Heartbeat(_Owned):
    op: Literal["heartbeat"]
    alive: bool = True
    """False only asks how the run is."""


class UpdateRun(_Owned):
    op: Literal["update"]
    update: Annotated[SetTarget | SetIntensities | Switch, Field(discriminator="op")]


Command = Annotated[Query | Start | Stop | Mark | Heartbeat | UpdateRun, Field(discriminator="op")]


class _Reply(BaseModel):
    """Open to the keys that a later daemon adds."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class RunStatus(_Reply):
    id: int
    kind: str
    progress: float = 0.0
    phase: str = ""
    warnings: list[str] = []
    outcome: Literal["done", "stopped", "fault", "refused", "failed"] | None = None
    """None until the run has ended."""
    text: str = ""
    """Why it ended, unless it is done."""
    result: dict[str, Any] = {}


class ChannelStatus(_Reply):
    name: str
    unit: str
    max_intensity: float
    max_rise: float
    step: float


class JointStatus(_Reply):
    name: str
    min_deg: float
    max_deg: float


class Timing(_Reply):
    """Counts are since the loop started; the other figures cover its last 1000 ticks."""

    rate_hz: float
    ticks: int = 0
    missed_ticks: int = 0
    lateness_median_s: float | None = None
    lateness_p99_s: float | None = None
    lateness_max_s: float | None = None
    sample_age_median_s: float | None = None
    sample_age_max_s: float | None = None
    realtime: bool = False


class Status(_Reply):
    version: str
    state: Literal["starting", "idle", "active", "fault"]
    fault: str | None
    fault_name: str | None
    waiting_for: dict[str, str]
    """Processes that are not ready, with the reason."""
    processes: dict[str, int]
    recording: str | None
    calibrated: bool
    run: RunStatus | None
    stops: int = 0
    """Counts the stop commands that named no run."""
    timing: Timing
    lost_frames: int
    """Between the daemon's own processes and its recorder."""
    owner_silence_s: float
    pulse_rate_hz: float
    channels: list[ChannelStatus]
    joints: list[JointStatus]
    streams: list[Stream]
