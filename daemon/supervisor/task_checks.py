"""Refuses a client's mistake with a sentence, before the loop or the gate would make a fault of it."""

import tomllib
from typing import Any

from ...control.activity import Setup
from ...control.tasks.open_loop import check_intensities
from ...protocol.errors import InputError
from ...protocol.tasks import Constant, SetIntensities, SetTarget, Task, Update
from ...protocol.text import read_text
from ..rig.config import MAX_BYTES, Config


def check_rig(config: Config) -> None:
    """Whoever has just lowered a limit in the file must not be left believing that it applies."""
    if not config.rig.channels:
        raise InputError("This rig has no [[channels]], so it only measures.")
    try:
        same = tomllib.loads(read_text(config.path, "rig file", MAX_BYTES)) == tomllib.loads(config.text)
    except (InputError, ValueError, RecursionError):
        same = False
    if not same:
        raise InputError(f"{config.path} has changed since the daemon read it; restart the daemon.")


def check_task(setup: Setup, task: Task) -> None:
    if isinstance(task, Constant):
        check_intensities(setup.muscles, task.intensities)


def check_update(setup: Setup, task: dict[str, Any], update: Update) -> None:
    if isinstance(update, SetIntensities):
        if task["kind"] != "direct":
            raise InputError("Only a direct task takes intensities.")
        for muscle, level in zip(setup.muscles, update.intensities, strict=False):
            if level and not muscle.max_intensity:
                why = f"it tests {task['test']}" if task["test"] else "it has no comfort limit above 0"
                raise InputError(f"This run may not use {muscle.name}, since {why}.")
        check_intensities(setup.muscles, update.intensities)
    elif task["kind"] != "track":
        raise InputError("Only a track task takes a target or a controller.")
    elif isinstance(update, SetTarget):
        _check_target(setup, update.angles_deg)


def _check_target(setup: Setup, angles_deg: tuple[float, ...]) -> None:
    joints = setup.joints
    if len(angles_deg) != len(joints):
        raise InputError(f"This rig needs {len(joints)} target angles, one per joint, not {len(angles_deg)}.")
    for joint, angle in zip(joints, angles_deg, strict=True):
        if not joint.min_deg <= angle <= joint.max_deg:
            raise InputError(
                f"{angle:g}° is outside {joint.name}'s {joint.min_deg:g}° to {joint.max_deg:g}°."
            )
