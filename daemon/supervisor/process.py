"""The supervisor's process. It wires its parts together, and gives each its turn."""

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

from ...protocol.errors import InputError
from ..monitor.pipeline import Monitor
from ..process import messages, realtime, shared_memory
from ..process.names import GATE, RECORDER, SUPERVISOR, publisher_names
from ..process.shared_memory import SharedMemory, Slot
from ..process.sockets import Publisher, Sockets, drain
from ..rig.config import Config, load
from ..safety.ledger import read_tally
from ..safety.state import State
from . import systemd
from .access import PublicSockets, claim
from .calibrations import Calibrations
from .children import Children
from .commands import Commands
from .events import Events, log
from .relay import start_relay
from .reports import Reports
from .runs import Runs
from .server import Server

POLL_MS, WATCH_S = 30, 0.02


def serve(path: Path) -> None:
    """Runs until SIGTERM or SIGINT. Raises `FesdError` if the rig does not come up."""
    config = load(path)
    streams = [asdict(stream) for stream in Monitor(config).streams.values()]
    # First, so that every thread has it: one of lower priority could be preempted while it holds a lock.
    granted = config.rig.loop.realtime and realtime.raise_priority(SUPERVISOR)
    with claim(config), systemd.logging_to_stderr(log):
        if config.rig.loop.realtime and not granted:
            log.warning(
                "Real-time priority was refused, so a busy computer costs pulses and adds delay; see fesd doctor."
            )
        Supervisor(config, streams, granted).run()


class Supervisor:
    def __init__(self, config: Config, streams: list[dict[str, Any]], has_priority: bool) -> None:
        rig, sockets, memory_fd = config.rig, Sockets(config.path), shared_memory.create()
        self._config, self._setup, self._streams, self._version = (
            config,
            config.setup,
            streams,
            version("fesd"),
        )
        self._public, self._memory = PublicSockets(config, sockets), SharedMemory(memory_fd, rig)
        self._inbox = sockets.bind(zmq.PULL, "reports")
        self._events = events = Events(Publisher(sockets, SUPERVISOR))
        self._calibrations = calibrations = Calibrations(config)

        def brief(requests_fd: int | None) -> messages.Brief:
            calibration = calibrations.saved_or_none()
            return messages.Brief(str(config.path), config.text, streams, calibration, memory_fd, requests_fd)

        self._children = children = Children(rig, self._memory, sockets, brief)
        self._runs = runs = Runs(events.emit, partial(read_tally, self._memory.pulse_counts), has_priority)
        self._state = state = State(
            children.names, rig.safety.ramp_down_s, children.order, events.emit, runs.ended
        )
        self._reports = Reports(state, runs, children, calibrations, events)
        commands = Commands(
            config, state, runs, self._memory.liveness, children, calibrations, self._status, events.emit
        )
        self._server = Server(sockets.socket(zmq.ROUTER), commands.handle, time.monotonic)
        self._refusals: deque[str] = deque(maxlen=1)
        """From the size guard's threads, which may not publish."""
        self._public.open_guarded(self._server.socket, "commands", self._refusals.append)
        start_relay(sockets, self._public, publisher_names(rig))
        self._watchdog, self._shown, self._stopping = systemd.Watchdog(), state.name, False

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "_stopping", True))
        poller, watched_s = zmq.Poller(), 0.0
        for socket in (self._inbox, self._server.socket, self._public.zap):
            poller.register(socket, zmq.POLLIN)
        try:
            while not self._stopping:
                readable = dict(poller.poll(POLL_MS))
                if self._stopping:
                    # The signal may have reached the children too, and their ending is no fault.
                    break
                now = time.monotonic()
                if now - watched_s >= WATCH_S:
                    watched_s = now
                    self._watch(now)
                if self._inbox in readable:
                    for raw in drain(self._inbox):
                        self._reports.take(*messages.decode(raw), now)
                if self._server.socket in readable:
                    self._server.serve()
                if self._public.zap in readable:
                    self._public.authenticate()
                self._announce()
        finally:
            self._shut_down()

    def _watch(self, now: float) -> None:
        for name, fault in self._children.watch(now):
            self._reports.fail(name, fault, True, now)
        self._state.watch(now, self._memory.liveness.blame)
        self._memory.liveness.vouch(SUPERVISOR, now)
        self._runs.watch(now)
        if fitted := self._calibrations.take_fitted():
            self._reports.fitted(fitted, now)
        if self._refusals:
            self._events.emit("warning", text=self._refusals.pop())
        self._events.watch_wall_clock()
        self._watchdog.feed(self._memory.slots[Slot.TICKED_S])

    def _announce(self) -> None:
        state, recording = self._state, self._reports.recording
        if state.name == self._shown:
            return
        if self._shown == "starting":
            systemd.notify("READY=1")
            log.info(
                "Ready on %s; %s.",
                self._config.path,
                f"recording to {recording}" if recording else "not recording",
            )
            if self._setup.muscles and self._calibrations.path.exists():
                try:
                    self._calibrations.saved()
                except InputError as error:
                    self._runs.warn(str(error))
        self._shown = state.name
        self._events.emit("state", state=state.name)
        systemd.notify(f"STATUS={state.fault.text if state.fault else state.name}")

    def _status(self) -> dict[str, Any]:
        rig, state, runs, reports, slots = (
            self._config.rig,
            self._state,
            self._runs,
            self._reports,
            self._memory.slots,
        )
        return {
            "version": self._version,
            "state": state.name,
            "fault": state.fault and state.fault.text,
            "fault_name": state.fault and state.fault.name,
            "waiting_for": state.waiting_for,
            "processes": {SUPERVISOR: os.getpid()} | self._children.pids,
            "recording": reports.recording,
            "calibrated": self._calibrations.saved_or_none() is not None,
            "run": runs.current and runs.current.status(),
            "pulses": runs.latest and runs.latest.pulses,
            "pulses_on_emg_clock": bool(slots[Slot.ON_INPUT_CLOCK]),
            "timing": {
                "rate_hz": rig.loop.rate_hz,
                "output_queue_s": slots[Slot.OUTPUT_QUEUE_S],
                **reports.timing,
            },
            "lost_frames": reports.lost_frames,
            "owner_silence_s": rig.safety.owner_silence_s,
            "pulse_rate_hz": rig.pulse_rate_hz,
            "channels": self._setup.muscles,
            "joints": self._setup.joints,
            "streams": self._streams,
        }

    def _shut_down(self) -> None:
        systemd.notify("STOPPING=1")
        run, children = self._state.run, self._children
        self._state.end("stopped", "The daemon was shut down.", time.monotonic())
        children.stop([GATE])
        if run is not None:
            self._runs.close(run, {})
        self._server.serve()
        children.stop([name for name in children.names if name != RECORDER])
        children.stop([RECORDER])
        self._calibrations.let_fit_finish()
