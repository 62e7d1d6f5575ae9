"""What each command does, once the server has found it well-formed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...protocol.commands import Command, Heartbeat, Mark, Query, Start, Stop, UpdateRun
from ...protocol.errors import FesdError, NotReadyError
from ..process import messages
from ..process.names import LOOP
from ..rig.config import Config
from ..safety.liveness import OWNER, Liveness
from ..safety.state import State
from .calibrations import Calibrations
from .children import Children
from .runs import Runs
from .task_checks import check_rig, check_task, check_update

_UNCALIBRATED = ("calibrate", "direct", "constant")


@dataclass
class Commands:
    config: Config
    state: State
    runs: Runs
    liveness: Liveness
    children: Children
    calibrations: Calibrations
    status: Callable[[], dict[str, Any]]
    emit: Callable[..., None]

    def __post_init__(self) -> None:
        self._setup, self._stops, self._stopped_s = self.config.setup, 0, 0.0

    def handle(self, command: Command) -> dict[str, Any]:
        try:
            return self._carry_out(command, time.monotonic())
        except FesdError as error:
            if command.op in ("start", "update", "reset"):
                self.emit("command", **command.model_dump(mode="json", exclude={"token"}), refused=str(error))
            raise

    def _carry_out(self, command: Command, now: float) -> dict[str, Any]:
        match command:
            case Heartbeat():
                run = self.runs.owned(command.token)
                if run.id == self.state.run and command.alive:
                    self.liveness.vouch(OWNER, now)
                return {"run": run.status()}
            case Stop():
                return {"stopped": self._stop(command, now)}
            case UpdateRun():
                self._update(command)
                self.liveness.vouch(OWNER, now)
            case Start():
                return self._start(command, now)
            case Mark():
                self.emit("mark", text=command.text)
            case Query(op="reset"):
                self.state.reset()
                self.emit("command", op="reset")
            case Query(op="calibration"):
                return {"calibration": self.calibrations.saved()}
            case Query():
                return {"status": self.status() | {"stops": self._stops}}
        return {}

    def _stop(self, command: Stop, now: float) -> bool:
        self._stops += command.run is None
        stopping = self.state.run is not None and command.run in (None, self.state.run)
        if stopping:
            self.state.end("stopped", "The run was stopped.", now)
        # The server lets every stop through, so a flood of idle ones is thinned out here.
        if stopping or now - self._stopped_s > 0.1:
            self._stopped_s = now
            self.emit("command", op="stop", stopped=stopping)
        return stopping

    def _start(self, command: Start, now: float) -> dict[str, Any]:
        if command.stops not in (None, self._stops):
            raise FesdError("The rig was stopped while this run waited to begin.")
        self.state.require_idle()
        check_rig(self.config)
        if silent := self.liveness.blame(now, owner=False):
            raise NotReadyError(silent.text)
        check_task(self._setup, command.task)
        calibration = None if command.task.kind in _UNCALIBRATED else self.calibrations.saved()
        run = self.runs.add(command.task.model_dump(mode="json"))
        self.state.start(messages.StartRun(run.id, run.task, calibration))
        self.liveness.vouch(OWNER, now)
        self.emit("command", op="start", run=run.id, task=run.task)
        return {
            "token": run.token,
            "run": run.status(),
            "heartbeat_s": self.config.rig.safety.owner_silence_s / 4,
        }

    def _update(self, command: UpdateRun) -> None:
        run = self.runs.owned(command.token)
        if run.id != self.state.run:
            raise FesdError(f"Run {run.id} has ended. {run.text}".strip())
        check_update(self._setup, run.task, command.update)
        fields = command.update.model_dump(mode="json")
        self.children.order(LOOP, messages.UpdateRun(run.id, fields))
        self.emit("command", run=run.id, **fields)
