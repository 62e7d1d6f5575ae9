"""What each command does, once the server has found it well-formed."""

import contextlib
import time
import tomllib
from collections.abc import Callable
from typing import Any

from ...protocol.commands import Command, Heartbeat, Mark, Query, Start, Stop, UpdateRun
from ...protocol.errors import FesdError, InputError, NotReadyError
from ...protocol.layout import calibration_path
from ...protocol.tasks import SetIntensities, SetTarget
from ...protocol.text import read_text
from ..process.shared_memory import Board
from ..rig import calibration_file
from ..rig.config import MAX_BYTES, Config
from ..safety.state import State

_UNCALIBRATED = ("calibrate", "direct", "constant")


class Desk:
    def __init__(
        self,
        config: Config,
        state: State,
        board: Board,
        status: Callable[[], dict[str, Any]],
        order: Callable[..., None],
        emit: Callable[..., None],
    ) -> None:
        self._config, self._state, self._board = config, state, board
        self._status, self._order, self._emit = status, order, emit
        self.setup, self.stops, self._stopped_s = config.setup, 0, 0.0
        self._cached: tuple[object, dict[str, Any] | str] = (None, "")

    def handle(self, command: Command) -> dict[str, Any]:
        try:
            return self._carry_out(command)
        except FesdError as error:
            if command.op in ("start", "update", "reset"):
                self._emit(
                    "command", **command.model_dump(mode="json", exclude={"token"}), refused=str(error)
                )
            raise

    def _carry_out(self, command: Command) -> dict[str, Any]:
        state, now = self._state, time.monotonic()
        match command:
            case Heartbeat():
                run = state.owned(command.token)
                if run is state.run and command.alive:
                    self.vouch_for_owner(now)
                return {"run": run.status()}
            case Stop():
                self.stops += command.run is None
                stopping = state.run is not None and command.run in (None, state.run.id)
                if stopping:
                    state.end("stopped", "The run was stopped.", now)
                # The server lets every stop through, so a flood of idle ones is thinned out here.
                if stopping or now - self._stopped_s > 0.1:
                    self._stopped_s = now
                    self._emit("command", op="stop", stopped=stopping)
                return {"stopped": stopping}
            case UpdateRun():
                self._update(command)
                self.vouch_for_owner(now)
            case Start():
                return self._start(command, now)
            case Mark():
                self._emit("mark", text=command.text)
            case Query(op="reset"):
                state.reset()
                self._emit("command", op="reset")
            case Query(op="calibration"):
                return {"calibration": self.calibration()}
            case Query():
                return {"status": self._status()}
        return {}

    def vouch_for_owner(self, now: float) -> None:
        self._board.until_s[-1] = now + self._config.rig.safety.owner_silence_s

    def calibration(self) -> dict[str, Any]:
        """Read again whenever the file has changed. Raises `InputError` if it is missing or does not fit."""
        path = calibration_path(self._config.path)
        try:
            stat = path.stat()
            stamp: object = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
        except OSError as error:
            stamp = error.errno
        if stamp != self._cached[0]:
            try:
                self._cached = stamp, calibration_file.read(path, self.setup).model_dump(mode="json")
            except InputError as error:
                self._cached = stamp, str(error)
        if isinstance(self._cached[1], str):
            raise InputError(self._cached[1])
        return self._cached[1]

    def calibration_or_none(self) -> dict[str, Any] | None:
        with contextlib.suppress(InputError):
            return self.calibration()
        return None

    def _start(self, command: Start, now: float) -> dict[str, Any]:
        if command.stops not in (None, self.stops):
            raise FesdError("The rig was stopped while this run waited to begin.")
        self._state.require_idle()
        if not self.setup.muscles:
            raise InputError("This rig has no [[channels]], so it only measures.")
        self._require_same_rig_file()
        if silent := self._board.blame(now, owner=False):
            raise NotReadyError(silent.text)
        task = command.task.model_dump(mode="json")
        if "intensities" in task:
            self._check_intensities(task["intensities"])
        run = self._state.start(task, None if task["kind"] in _UNCALIBRATED else self.calibration())
        self.vouch_for_owner(now)
        self._emit("command", op="start", run=run.id, task=task)
        return {
            "token": run.token,
            "run": run.status(),
            "heartbeat_s": self._config.rig.safety.owner_silence_s / 4,
        }

    def _update(self, command: UpdateRun) -> None:
        run, update = self._state.owned(command.token), command.update
        if run is not self._state.run:
            raise FesdError(f"Run {run.id} has ended. {run.text}".strip())
        if isinstance(update, SetIntensities):
            if run.task["kind"] != "direct":
                raise InputError("Only a direct task takes intensities.")
            self._check_intensities(update.intensities)
        elif run.task["kind"] != "track":
            raise InputError("Only a track task takes a target or a controller.")
        elif isinstance(update, SetTarget):
            self._check_target(update.angles_deg)
        fields = update.model_dump(mode="json")
        self._order("loop", "update", run=run.id, values=[fields])
        self._emit("command", run=run.id, **fields)

    def _check_intensities(self, intensities: tuple[float, ...]) -> None:
        muscles = self.setup.muscles
        if len(intensities) != len(muscles):
            raise InputError(
                f"This rig needs {len(muscles)} intensities, one per channel, not {len(intensities)}."
            )
        for muscle, level in zip(muscles, intensities, strict=True):
            if level > muscle.max_intensity:
                limit = f"{muscle.max_intensity:g} {muscle.unit}"
                raise InputError(
                    f"{level:g} is above {muscle.name}'s limit of {limit}, which only the rig file sets."
                )

    def _check_target(self, angles_deg: tuple[float, ...]) -> None:
        joints = self.setup.joints
        if len(angles_deg) != len(joints):
            raise InputError(
                f"This rig needs {len(joints)} target angles, one per joint, not {len(angles_deg)}."
            )
        for joint, angle in zip(joints, angles_deg, strict=True):
            if not joint.min_deg <= angle <= joint.max_deg:
                raise InputError(
                    f"{angle:g}° is outside {joint.name}'s {joint.min_deg:g}° to {joint.max_deg:g}°."
                )

    def _require_same_rig_file(self) -> None:
        """Whoever has just lowered a limit in the file must not be left believing that it applies."""
        config = self._config
        try:
            same = tomllib.loads(read_text(config.path, "rig file", MAX_BYTES)) == tomllib.loads(config.text)
        except (InputError, ValueError, RecursionError):
            same = False
        if not same:
            raise InputError(f"{config.path} has changed since the daemon read it; restart the daemon.")
