"""The daemon's first process. It starts and watches the others, keeps the state, and serves the clients."""

import json
import logging
import os
import signal
import time
from collections import deque
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zmq

from ...protocol.errors import FesdError, InputError
from ...protocol.faults import Fault
from ...protocol.layout import calibration_path
from ..monitor.pipeline import Monitor
from ..process import realtime
from ..process import shared_memory as board
from ..process.shared_memory import Board, Slot
from ..process.sockets import Publisher, Wiring, drain
from ..rig.config import Config, load
from ..safety.ledger import read_tally
from ..safety.state import State
from . import systemd
from .access import Doors, claim
from .children import Children
from .commands import Desk
from .fit import Fit
from .relay import start_relay
from .server import Server

log = logging.getLogger("fesd")
BEAT_MS, WATCH_S = 30, 0.02
CONNECT_S = 0.1
"""After the last process has loaded, this lets every subscription reach its publisher."""
CLOCK_STEP_S = 0.5
BACKSTOP_S = 0.4
"""The gate judges silence. This longer grace is for a gate that is itself frozen."""
LEFT_CLOCK = (
    "The output ran out of samples and was started again. From now on pulses are timed by the computer's clock, "
    "until the daemon restarts, and M-waves are placed by their artefacts."
)


def serve(path: Path) -> None:
    """Runs until SIGTERM or SIGINT. Raises `FesdError` if the rig does not come up."""
    config = load(path)
    streams = [asdict(stream) for stream in Monitor(config).streams.values()]
    # First, so that every thread has it: one of lower priority could be preempted while it holds a lock.
    refused = config.rig.loop.realtime and not realtime.raise_priority("supervisor")
    with claim(config), systemd.logging_to_stderr(log):
        if refused:
            log.warning(
                "Real-time priority was refused, so a busy computer costs pulses and adds delay; see fesd doctor."
            )
        Supervisor(config, streams, Wiring(config.path)).run()


class Supervisor:
    def __init__(self, config: Config, streams: list[dict[str, Any]], wiring: Wiring) -> None:
        self.config, self.rig, self.streams = config, config.rig, streams
        self.doors = Doors(config, wiring)
        board_fd = board.create()
        self.board = Board(board_fd, self.rig)
        self.reports = wiring.bind(zmq.PULL, "reports")
        self.publisher = Publisher(wiring, "supervisor")
        self.children = Children(self.board, board_fd, wiring, self._brief)
        order = self.children.order
        count, on_time = partial(read_tally, self.board.counts), os.sched_getscheduler(0) == os.SCHED_FIFO
        self.state = State(
            self.children.names, self.rig.safety.ramp_down_s, order, self._emit, count, on_time
        )
        self.desk = Desk(config, self.state, self.board, self._status, order, self._emit)
        self._refused: deque[str] = deque(maxlen=1)
        self.server = Server(wiring.socket(zmq.ROUTER), self.desk.handle, time.monotonic)
        self.doors.open_guarded(self.server.socket, "commands", self._refused.append)
        start_relay(wiring, self.doors, (name for name in self.board.names[:-1] if name != "recorder"))
        self.stopping = False
        self._version = version("fesd")
        self._loaded: set[str] = set()
        self._go_s: float | None = None
        self._shown = self.state.name
        self._timing: dict[str, Any] = {}
        self._recording: str | None = None
        self._lost_frames = 0
        self._fit: Fit | None = None
        self._shortfalls: dict[int, list[float]] = {}
        """By period, what a calibration's pulses really were, where that differs from its script."""
        self._wall_offset_s, self._fed_s, self._warned = time.time() - time.monotonic(), 0.0, False

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "stopping", True))
        poller = zmq.Poller()
        for socket in (self.reports, self.server.socket, self.doors.zap):
            poller.register(socket, zmq.POLLIN)
        self.board.alive_s[0], watched_s = time.monotonic(), 0.0
        try:
            while not self.stopping:
                readable = dict(poller.poll(BEAT_MS))
                if self.stopping:
                    # The signal may have reached the children too, and their ending is no fault.
                    break
                now = time.monotonic()
                if now - watched_s >= WATCH_S:
                    watched_s = now
                    self._watch(now)
                if self.reports in readable:
                    for message in drain(self.reports):
                        self._take_report(json.loads(message), now)
                if self.server.socket in readable:
                    self.server.serve()
                if self.doors.zap in readable:
                    self.doors.answer()
                self._announce()
        finally:
            self._shut_down()

    def _watch(self, now: float) -> None:
        state, board = self.state, self.board
        if now - board.alive_s[0] > 1.0:
            self.children.forgive(now)
        for name, fault in self.children.watch(now):
            self._loaded.discard(name)
            self._fail(name, fault, True, now)
        if state.run and state.run.armed and (fault := board.blame(now - BACKSTOP_S)):
            state.trip(fault, now)
        board.alive_s[0], board.until_s[0] = now, now + self.rig.safety.silence_s
        state.expire(now)
        if self._refused:
            self._emit("warning", text=self._refused.pop())
        if self._go_s is not None and now >= self._go_s:
            self._go_s = None
            for name in self._loaded:
                self.children.go(name)
            self._loaded.clear()
        self._watch_fit(now)
        offset_s = time.time() - time.monotonic()
        if abs(offset_s - self._wall_offset_s) > CLOCK_STEP_S:
            # Nothing but file names depends on the wall clock, so a run goes on.
            self._emit("clock_stepped", by_s=offset_s - self._wall_offset_s)
        self._wall_offset_s = offset_s
        ticked_s, interval_s = board.slots[Slot.TICKED_S], systemd.watchdog_interval_s()
        if interval_s and ticked_s - self._fed_s >= interval_s:
            self._fed_s = ticked_s
            systemd.notify("WATCHDOG=1")

    def _take_report(self, report: dict[str, Any], now: float) -> None:
        state, name, run = self.state, report["from"], self.state.run
        current = run if run and run.id == report.get("run") else None
        match report["kind"]:
            case "loaded":
                self._loaded.add(name)
                if not state.starting or len(self._loaded) == len(self.children.names):
                    self._go_s = now + CONNECT_S
            case "ready":
                state.ready(name)
            case "fault":
                self._fail(name, Fault(report["name"], report["text"]), report["down"], now)
            case "started":
                self._shortfalls.clear()
                state.started(report["run"])
            case "shortfall" if current and current.task["kind"] == "calibrate":
                self._shortfalls[report["period"]] = report["levels"]
            case "left_clock":
                self._emit("pulse_clock", on_emg_clock=False, text=LEFT_CLOCK)
            case "refused":
                if current:
                    state.end("refused", report["text"], now)
                state.close(report["run"], {}, now)
            case "progress" if current:
                current.progress, current.phase = report["progress"], report["phase"]
            case "ended" if current and current.task["kind"] == "calibrate" and not state.fault:
                state.disarm(current)
                current.phase = "fitting"
                responses = report["result"] | {"shortfalls": list(self._shortfalls.items())}
                self._fit = Fit(current.id, calibration_path(self.config.path), self.desk.setup, responses)
            case "ended":
                state.close(report["run"], report["result"], now)
            case "warning":
                state.warn(report["text"])
            case "timing":
                self._timing = report["timing"]
            case "recording":
                self._recording = report["path"]
            case "gap":
                self._lost_frames += report["frames"]
                self._emit("gap", topic=report["topic"], frames=report["frames"])
            case "unlocked" if not self._warned:
                self._warned = True
                log.warning("Memory could not be locked, so swapping can cost pulses; see fesd doctor.")

    def _fail(self, name: str, fault: Fault, down: bool, now: float) -> None:
        if self.state.starting:
            raise FesdError(fault.text)
        if down:
            self.state.waiting_for[name] = fault.text
        self.state.trip(fault, now)

    def _watch_fit(self, now: float) -> None:
        if not self._fit or (problem := self._fit.poll()) is None:
            return
        run, self._fit = self._fit.run, None
        result = {}
        if not problem and (calibration := self.desk.calibration_or_none()):
            self._emit("calibrated", calibration=calibration)
            result = {"path": str(calibration_path(self.config.path)), "calibration": calibration}
        elif self.state.run and self.state.run.id == run:
            self.state.end("failed", problem or "The new calibration cannot be read back.", now)
        self.state.close(run, result, now)

    def _announce(self) -> None:
        if self.state.name == self._shown:
            return
        if self._shown == "starting":
            systemd.notify("READY=1")
            log.info(
                "Ready on %s; %s.",
                self.config.path,
                f"recording to {self._recording}" if self._recording else "not recording",
            )
            if self.rig.channels and calibration_path(self.config.path).exists():
                try:
                    self.desk.calibration()
                except InputError as error:
                    self.state.warn(str(error))
        self._shown = self.state.name
        self._emit("state", state=self._shown)
        systemd.notify(f"STATUS={self.state.fault.text if self.state.fault else self._shown}")

    def _emit(self, event: str, **fields: Any) -> None:
        self.publisher.send_json("event", {"t_s": time.monotonic(), "event": event, **fields})
        if event == "fault":
            log.error("Fault %s: %s", fields["name"], fields["text"])
        elif event in ("warning", "clock_stepped", "pulse_clock"):
            log.warning("%s", fields.get("text") or f"The wall clock was stepped by {fields['by_s']:.1f} s.")
        elif event in ("run_started", "run_ended", "reset", "device_ready"):
            details = (str(fields[key]) for key in ("run", "outcome", "process") if key in fields)
            log.info("%s", " ".join([event.replace("_", " ").capitalize(), *details]))

    def _brief(self) -> dict[str, Any]:
        rig = {"rig_path": str(self.config.path), "rig_text": self.config.text}
        return rig | {"streams": self.streams, "calibration": self.desk.calibration_or_none()}

    def _status(self) -> dict[str, Any]:
        state, setup, slots = self.state, self.desk.setup, self.board.slots
        latest = next(reversed(state.runs.values()), None)
        return {
            "version": self._version,
            "state": state.name,
            "fault": state.fault and state.fault.text,
            "fault_name": state.fault and state.fault.name,
            "waiting_for": state.waiting_for,
            "processes": {"supervisor": os.getpid()} | self.children.pids,
            "recording": self._recording,
            "calibrated": self.desk.calibration_or_none() is not None,
            "run": state.run and state.run.status(),
            "pulses": latest and latest.pulses,
            "pulses_on_emg_clock": bool(slots[Slot.ON_INPUT_CLOCK]),
            "stops": self.desk.stops,
            "timing": {"rate_hz": self.rig.loop.rate_hz, "output_queue_s": slots[Slot.OUTPUT_QUEUE_S]}
            | self._timing,
            "lost_frames": self._lost_frames,
            "owner_silence_s": self.rig.safety.owner_silence_s,
            "pulse_rate_hz": self.rig.pulse_rate_hz,
            "channels": setup.muscles,
            "joints": setup.joints,
            "streams": self.streams,
        }

    def _shut_down(self) -> None:
        systemd.notify("STOPPING=1")
        now, run = time.monotonic(), self.state.run
        self.state.end("stopped", "The daemon was shut down.", now)
        self.children.stop(["gate"])
        if run:
            self.state.close(run.id, {}, now)
        self.server.serve()
        self.children.stop([name for name in self.children.names if name != "recorder"])
        self.children.stop(["recorder"])
        if self._fit:
            self._fit.let_finish()
