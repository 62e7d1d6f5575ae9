"""Events go to every subscriber and the recording, and the notable ones to the log as well."""

import logging
import time
from typing import Any

from ..process.sockets import Publisher

log = logging.getLogger("fesd")
CLOCK_STEP_S = 0.5


class Events:
    def __init__(self, publisher: Publisher) -> None:
        self._publisher, self._wall_offset_s = publisher, time.time() - time.monotonic()

    def emit(self, event: str, **fields: Any) -> None:
        self._publisher.send_json("event", {"t_s": time.monotonic(), "event": event, **fields})
        if event == "fault":
            log.error("Fault %s: %s", fields["name"], fields["text"])
        elif event in ("warning", "pulse_clock"):
            log.warning("%s", fields["text"])
        elif event == "clock_stepped":
            log.warning("The wall clock was stepped by %.1f s.", fields["by_s"])
        elif event in ("run_started", "run_ended", "reset", "device_ready", "visit_started", "visit_ended"):
            details = (str(fields[key]) for key in ("run", "outcome", "process") if key in fields)
            log.info("%s", " ".join([event.replace("_", " ").capitalize(), *details]))

    def watch_wall_clock(self) -> None:
        """Nothing but file names depends on it, so a run goes on when it is stepped."""
        before_s, wall_s, after_s = time.monotonic(), time.time(), time.monotonic()
        # A stall between two readings would look like a step.
        if after_s - before_s < CLOCK_STEP_S / 10:
            offset_s = wall_s - after_s
            if abs(offset_s - self._wall_offset_s) > CLOCK_STEP_S:
                self.emit("clock_stepped", by_s=offset_s - self._wall_offset_s)
            self._wall_offset_s = offset_s
