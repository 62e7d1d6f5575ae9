"""A thread that keeps asking the daemon how it is, so that the window never waits for an answer."""

import threading
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...client import Client, Frame, InputError, NoDaemonError, Status, Subscription
from ...control.calibration import Calibration
from .traces import SPANS_S

POLL_S, ANSWER_S = 0.1, 1.0
SHOWN_EVENTS = (
    "run_started",
    "run_ended",
    "fault",
    "reset",
    "warning",
    "mark",
    "device_ready",
    "gap",
    "pulse_clock",
    "visit_started",
    "visit_ended",
)


@dataclass(frozen=True)
class View:
    """What is known of the daemon. Without a status, or without a calibration, `why` gives the reason."""

    status: Status | None = None
    calibration: Calibration | None = None
    why: str = ""


class StatusPoller:
    def __init__(self, rig: Path) -> None:
        self.view = View()
        self.events: deque[dict[str, Any]] = deque(maxlen=1000)
        """The daemon's, and `connected`, `restarted` and `lost`."""
        self._rig, self._closing = rig, threading.Event()
        self._frames: Subscription[Frame] | None = None
        self._frames_lock = threading.Lock()
        self._daemon: object = None
        threading.Thread(target=self._run, daemon=True).start()

    def frames(self) -> list[Frame]:
        """Read by the window itself: while it is frozen, ZeroMQ drops them and nothing piles up here."""
        with self._frames_lock:
            return self._frames.drain() if self._frames else []

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.is_set():
            with Client(self._rig, ANSWER_S) as client:
                try:
                    self._follow(client)
                except Exception as error:  # Whatever went wrong, the last status must not stay on show.
                    if self.view.status:
                        self.events.append({"event": "lost"})
                    absent = isinstance(error, NoDaemonError)
                    self.view = View(why=f"Start one with: fesd run {self._rig}" if absent else str(error))
                    self._closing.wait(POLL_S)
                finally:
                    with self._frames_lock:
                        self._frames = None

    def _follow(self, client: Client) -> None:
        """Until another daemon answers, whose rig may differ."""
        status = client.status()
        daemon, events = _identity(status), client.events()
        self._frames = client.subscribe(*(s.topic for s in status.streams if s.topic in SPANS_S))
        self.events.append({"event": "connected" if self._daemon in (None, daemon) else "restarted"})
        self._daemon, calibrated, calibration, why = daemon, None, None, ""
        while not self._closing.is_set() and _identity(status := client.status()) == daemon:
            news = events.drain()
            whose = status.calibrated, status.participant, status.channels
            if whose != calibrated or any(event["event"] == "calibrated" for event in news):
                calibrated = whose
                try:
                    calibration, why = Calibration.model_validate(client.calibration()), ""
                except InputError as error:
                    calibration, why = None, str(error)
            self.view = View(status, calibration, why)
            self.events.extend(event for event in news if event["event"] in SHOWN_EVENTS)
            self._closing.wait(POLL_S)


def _identity(status: Status) -> object:
    return status.processes["supervisor"], status.streams
