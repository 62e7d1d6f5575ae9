"""A loop that notes every input, and the reverse: a loop rebuilt from those notes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from ...control.activity import Setup
from ...control.calibration import Calibration
from ...protocol.faults import Fault
from ...protocol.tasks import Task, Update
from ..process.messages import StartRun
from ..rig.tables import Rig
from .logic import Loop, Step

_TASK, _UPDATE, _SETUP = TypeAdapter[Task](Task), TypeAdapter[Update](Update), TypeAdapter(Setup)


def opening(rig: Rig, order: StartRun) -> dict[str, Any]:
    """A run's first record: all that its loop is built from."""
    start = {"rig": rig.model_dump(mode="json"), "setup": order.setup}
    return {
        "run": order.run,
        "start": start | {"task": order.task, "calibration": order.calibration},
    }


class Journal:
    """Live and in replay, inputs reach the loop only through `feed`, in the form in which they are recorded."""

    def __init__(self, record: dict[str, Any]) -> None:
        start, self.run = record["start"], record["run"]
        self.loop = Loop(
            Rig.model_validate(start["rig"], context={"folder": Path()}),
            _SETUP.validate_python(start["setup"]),
            self.run,
            _TASK.validate_python(start["task"]),
            Calibration.model_validate(start["calibration"]) if start["calibration"] else None,
        )
        self._inputs: list[Sequence[Any]] = []

    def feed(self, *entry: Any) -> None:
        self._inputs.append(entry)
        match entry:
            case "angles", t_s, values:
                self.loop.sense(t_s, _numbers(values))
            case "strength", values:
                self.loop.strength = np.array(_numbers(values))
            case "update", update:
                self.loop.update(_UPDATE.validate_python(update))
            case "fault", name, text:
                self.loop.trip(Fault(name, text))

    def close_tick(self, tick: int, now: float, held: bool, step: Step) -> dict[str, Any]:
        self.loop.review(step)
        inputs, self._inputs = self._inputs, []
        record = {"run": self.run, "tick": tick, "t_s": now, "held": held, "inputs": inputs}
        return record | {"intensities": self.loop.intensities}


def _numbers(values: Sequence[float | None]) -> list[float]:
    """JSON stores whatever is not finite as null."""
    return [math.nan if value is None or math.isinf(value) else value for value in values]
