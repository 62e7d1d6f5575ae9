"""The neutral pose on disk, so that no reconnect or restart takes a moved limb for zero."""

import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from ...protocol.errors import InputError
from ...protocol.model import Model, explain
from ...protocol.text import read_text
from ...records.table import replacing
from ..base import DeviceError
from .kinematics import Matrix, attitude_deg, mean_rotation, turn_deg

STILL_DEG = 2.0
ADVICE = "hold the limb in its neutral pose and run `fesd zero`"


class Receiver(Model):
    station: int
    attitude_deg: tuple[float, float, float]


class Neutral(Model):
    version: Literal[1]
    wall_s: float
    receivers: dict[str, Receiver]


def load(path: Path, stations: Mapping[str, int]) -> Neutral:
    if not path.exists():
        raise DeviceError(f"The FASTRAK has no neutral pose in {path}; {ADVICE}.")
    try:
        neutral = Neutral.model_validate_json(read_text(path, "neutral pose", 16_384))
    except ValidationError as error:
        raise DeviceError(f"The neutral pose in {path} is unusable ({explain(error)}); {ADVICE}.") from None
    except InputError as error:
        raise DeviceError(str(error)) from None
    for segment, station in stations.items():
        if segment not in neutral.receivers or neutral.receivers[segment].station != station:
            raise DeviceError(f"The neutral pose in {path} has no {segment} on station {station}; {ADVICE}.")
    return neutral


def average(samples: Sequence[Mapping[str, Matrix]], stations: Mapping[str, int]) -> Neutral:
    receivers = {}
    for segment, station in stations.items():
        mean = mean_rotation([sample[segment] for sample in samples])
        if (moved_deg := max(turn_deg(mean, sample[segment]) for sample in samples)) > STILL_DEG:
            raise DeviceError(f"The {segment} moved by {moved_deg:.1f}° during zeroing; hold it still.")
        receivers[segment] = Receiver(station=station, attitude_deg=attitude_deg(mean))
    return Neutral(version=1, wall_s=time.time(), receivers=receivers)


def save(neutral: Neutral, path: Path) -> None:
    """Whole or not at all. The pose before it stays beside it."""
    if path.exists():
        before = read_text(path, "neutral pose", 16_384)
        path.with_name(f"{path.name}.previous").write_text(before, encoding="utf-8")
    with replacing(path) as draft:
        draft.write_text(json.dumps(neutral.model_dump(), indent=2) + "\n")
