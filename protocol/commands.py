"""Commands and their replies: one JSON object each way."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from .model import Model
from .tasks import MAX_PATH_VALUES, SetIntensities, SetTarget, Switch, Task
from .topics import Stream

MAX_BYTES = 1024 * 1024
MAX_VALUES, MAX_KEYS = MAX_PATH_VALUES + 2000, 2000
"""In one command, as its commas and colons tell."""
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


class PulseCounts(_Reply):
    """Of one run. Each channel's pulse counts by itself, and a doublet once."""

    asked: int = 0
    delivered: int = 0
    withheld: int = 0
    expired: int = 0
    lowered: int = 0
    """These are among the delivered ones."""
    causes: dict[str, int] = {}


class RunStatus(_Reply):
    id: int
    kind: str
    progress: float = 0.0
    phase: str = ""
    warnings: list[str] = []
    pulses: PulseCounts = PulseCounts.model_construct()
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
    """Counts are since the loop started; lateness and sample age cover the last `span_s`."""

    rate_hz: float
    ticks: int = 0
    missed_ticks: int = 0
    span_s: float = 0.0
    lateness_median_s: float | None = None
    lateness_p99_s: float | None = None
    lateness_max_s: float | None = None
    sample_age_median_s: float | None = None
    sample_age_max_s: float | None = None
    realtime: bool = False
    output_queue_s: float = 0.0
    """How long pulses now wait in the driver's queue."""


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
    pulses: PulseCounts | None = None
    """Of the run in progress, or else of the last one."""
    pulses_on_emg_clock: bool = False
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
