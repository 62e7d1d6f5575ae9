"""Activities without a control law: intensities that are fixed, or streamed by the owner."""

from collections.abc import Sequence
from typing import Any

from ...protocol.errors import InputError
from ...protocol.tasks import Constant, Direct, SetIntensities, Update
from ..activity import Drive, Muscle, Sense, Setup
from .output_limits import Output


class OpenLoop:
    def __init__(self, task: Constant | Direct, setup: Setup) -> None:
        self.warnings: list[str] = []
        self._task, self._muscles, self._output = task, setup.muscles, Output(setup)
        self._off = self._wanted = [0.0] * len(setup.muscles)
        self.t_s = self._until_s = self._ramp_s = 0.0
        if isinstance(task, Constant):
            self._wanted, self._until_s = check_intensities(self._muscles, task.intensities), task.duration_s
            self._ramp_s = task.ramp_s

    def step(self, sense: Sense) -> Drive:
        self.t_s = sense.t_s
        over = sense.t_s >= self._until_s - 1e-9
        if self._output.advance(sense.t_s) or over:
            share = 0.0 if over else sense.t_s / self._ramp_s if sense.t_s < self._ramp_s else 1.0
            self._output.deliver([share * level for level in self._wanted], down=True)
        delivered, lowered = self._output.delivered, self._output.lowered
        if isinstance(self._task, Direct):
            return Drive(delivered, phase="direct", lowered=lowered)
        return Drive(delivered, None, min(sense.t_s / self._until_s, 1.0), "constant", over, lowered=lowered)

    def update(self, update: Update) -> None:
        if not (isinstance(update, SetIntensities) and isinstance(self._task, Direct)):
            raise InputError(f"{update.op} does not apply to a {self._task.kind} task.")
        # A law that asks for too much has gone wrong, so its earlier request is dropped too.
        self._wanted = self._off
        self._wanted = check_intensities(self._muscles, update.intensities)
        self._until_s = self.t_s + self._output.period_s + self._task.hold_s

    def result(self) -> dict[str, Any]:
        return {"duration_s": max(0.0, self.t_s)}


def check_intensities(muscles: Sequence[Muscle], intensities: Sequence[float]) -> list[float]:
    if len(intensities) != len(muscles):
        raise InputError(
            f"This rig needs {len(muscles)} intensities, one per channel, not {len(intensities)}."
        )
    for muscle, level in zip(muscles, intensities, strict=True):
        if level > muscle.max_intensity:
            limit = f"{muscle.max_intensity:g} {muscle.unit}"
            raise InputError(f"{level:g} is above {muscle.name}'s limit of {limit}.")
    return list(intensities)
