"""The daemon's state: one run, one owner, one latched fault. It reads no clock and opens no socket."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from ...protocol.errors import FesdError, InputError, NotReadyError
from ...protocol.faults import AT_ONCE, REACTIONS, Fault
from ...protocol.losses import in_words, tally, too_many

RESULT_WAIT_S = 0.5
"""How long an ended run waits for the loop's figures; a dead loop sends none."""
MAX_WARNINGS = 50
KEPT_RUNS = 16
ENOUGH_PULSES = 200
"""Among fewer, one hiccup would look like a large share, so a warning waits for the run's end."""
_ADVICE = {
    "sensor": "Check the sensor's cable and the computer's load.",
    "owner": "Keep the client's program from blocking, or raise safety.owner_silence_s.",
    "late_request": "Close other programs, and keep a control law's step well under 40 ms.",
    "limit": "Ask for less, or let the intensity rise more slowly.",
}


@dataclass
class Run:
    id: int
    task: dict[str, Any]
    token: str = field(default_factory=lambda: secrets.token_hex(16))
    armed: bool = False
    closed: bool = False
    """Its owner may now hear the outcome."""
    deadline_s: float = float("inf")
    progress: float = 0.0
    phase: str = "starting"
    warnings: list[str] = field(default_factory=list)
    pulses: dict[str, Any] = field(default_factory=lambda: tally(0, {}))
    warned_of_losses: bool = False
    outcome: str | None = None
    text: str = ""
    result: dict[str, Any] = field(default_factory=dict)

    def status(self) -> dict[str, Any]:
        status = {"id": self.id, "kind": self.task["kind"], "progress": self.progress, "phase": self.phase}
        ending = {"outcome": self.outcome, "text": self.text, "result": self.result} if self.closed else {}
        return status | {"warnings": self.warnings, "pulses": self.pulses} | ending


class State:
    """`order(process, kind, **fields)` and `emit(event, **fields)` are its only ways out.

    `count(run)` gives the gate's tally of that run's pulses.
    """

    def __init__(
        self,
        processes: Iterable[str],
        ramp_down_s: float,
        order: Callable[..., None],
        emit: Callable[..., None],
        count: Callable[[int], dict[str, Any]] = lambda _: tally(0, {}),
        realtime: bool = True,
    ) -> None:
        self.waiting_for = dict.fromkeys(processes, "It is starting.")
        self.starting = True
        self.fault: Fault | None = None
        self.run: Run | None = None
        self.runs: dict[str, Run] = {}
        """The latest few, by their owners' tokens."""
        self._ramp_down_s, self._order, self._emit, self._count = ramp_down_s, order, emit, 0
        self._count_pulses, self._realtime = count, realtime

    @property
    def name(self) -> Literal["starting", "idle", "active", "fault"]:
        return "fault" if self.fault else "starting" if self.starting else "active" if self.run else "idle"

    def start(self, task: dict[str, Any], calibration: dict[str, Any] | None) -> Run:
        self.require_idle()
        self._count += 1
        self.run = run = Run(self._count, task)
        self.runs = dict([*self.runs.items(), (run.token, run)][-KEPT_RUNS:])
        self._order("loop", "start", run=run.id, task=task, calibration=calibration)
        return run

    def require_idle(self) -> None:
        if self.fault:
            raise FesdError(f"A fault is latched; mend its cause, then reset. {self.fault.text}")
        if self.run:
            raise FesdError(f"Another client owns the rig for run {self.run.id}; wait, or stop it.")
        self._require_ready()

    def started(self, run_id: int) -> None:
        if (run := self.run) and run.id == run_id:
            run.armed = True
            self._order("gate", "arm", run=run.id)
            self._emit("run_started", run=run.id, task=run.task)

    def owned(self, token: str) -> Run:
        if token not in self.runs:
            raise InputError("This token belongs to no run of this daemon; it may have been restarted.")
        return self.runs[token]

    def end(self, outcome: str, text: str, now: float) -> None:
        """The output goes off here; the run's figures may follow."""
        if run := self.run:
            self.disarm(run)
            self._order("loop", "stop", run=run.id)
            self.run, run.deadline_s = None, now + RESULT_WAIT_S
            run.outcome, run.text = ("fault", self.fault.text) if self.fault else (outcome, text)

    def disarm(self, run: Run) -> None:
        run.armed = False
        self._order("gate", "disarm")

    def close(self, run_id: int, result: dict[str, Any], now: float) -> None:
        if self.run and self.run.id == run_id:
            self.end("done", "", now)
        for run in self.runs.values():
            if run.id == run_id and not run.closed:
                self._count_losses(run, final=True)
                run.closed, run.result = True, result | {"pulses": run.pulses}
                run.progress = 1.0 if run.outcome == "done" else run.progress
                self._emit("run_ended", run=run.id, outcome=run.outcome, text=run.text, result=run.result)

    def trip(self, fault: Fault, now: float) -> None:
        if self.fault is None:
            self.fault = fault
            self._emit("fault", name=fault.name, text=fault.text)
        if not (run := self.run):
            return
        if REACTIONS[fault.name] == AT_ONCE or not run.armed:
            self.end("fault", fault.text, now)
        else:
            self._order("loop", "fault", run=run.id, values=list(fault))
            run.deadline_s = min(run.deadline_s, now + self._ramp_down_s + RESULT_WAIT_S)

    def reset(self) -> None:
        if self.fault is None:
            return
        if self.run:
            raise NotReadyError("The run is still ramping down.")
        self._order("recorder", "reset")
        self._require_ready()
        self._order("gate", "reset")
        self.fault = None
        self._emit("reset")

    def warn(self, text: str, run: Run | None = None) -> None:
        if (run := run or self.run) and len(run.warnings) < MAX_WARNINGS:
            run.warnings.append(text)
        self._emit("warning", text=text)

    def _count_losses(self, run: Run, final: bool) -> None:
        # The next run may have taken the gate's ledger over already.
        run.pulses = max(run.pulses, self._count_pulses(run.id), key=lambda pulses: pulses["asked"])
        if run.warned_of_losses or not too_many(run.pulses):
            return
        if final or run.pulses["asked"] >= ENOUGH_PULSES:
            run.warned_of_losses = True
            causes = run.pulses["causes"]
            busy = "Close other programs" + ("." if self._realtime else ", or give fesd real-time priority.")
            self.warn(f"{in_words(run.pulses)} {_ADVICE.get(max(causes, key=causes.get), busy)}", run)

    def ready(self, process: str) -> None:
        if self.waiting_for.pop(process, None) and not self.starting:
            self._emit("device_ready", process=process)
            if process == "recorder" and self.fault:
                self.warn(f"The recording was interrupted, and goes on in a new file. {self.fault.text}")
        self.starting = self.starting and bool(self.waiting_for)

    def expire(self, now: float) -> None:
        if self.run:
            self._count_losses(self.run, final=False)
        for run in self.runs.values():
            if not run.closed and now > run.deadline_s:
                self.close(run.id, {}, now)

    def _require_ready(self) -> None:
        for process, reason in self.waiting_for.items():
            raise NotReadyError(f"The {process} process is not ready. {reason}")
