"""systemd's notify protocol, and log lines that its journal understands."""

import contextlib
import logging
import os
import socket
import sys
from collections.abc import Iterator
from logging.handlers import QueueHandler, QueueListener
from queue import SimpleQueue

_SYSLOG_LEVELS = {logging.ERROR: 3, logging.WARNING: 4}


def notify(message: str) -> None:
    """Does nothing outside a `Type=notify` unit."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        address = "\0" + address[1:] if address.startswith("@") else address
        # A manager that does not listen is no reason to stop; its watchdog will notice.
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line, contextlib.suppress(OSError):
            line.sendto(message.encode(), socket.MSG_DONTWAIT, address)


class Watchdog:
    """It is fed only while the loop ticks."""

    def __init__(self) -> None:
        usec = os.environ.get("WATCHDOG_USEC", "")
        self._interval_s, self._fed_s = int(usec) / 4e6 if usec.isdigit() else None, 0.0

    def feed(self, ticked_s: float) -> None:
        if self._interval_s and ticked_s - self._fed_s >= self._interval_s:
            self._fed_s = ticked_s
            notify("WATCHDOG=1")


class _JournalFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"<{_SYSLOG_LEVELS.get(record.levelno, 6)}>{record.getMessage()}"


@contextlib.contextmanager
def logging_to_stderr(log: logging.Logger) -> Iterator[None]:
    """From a thread of its own: a paused terminal or a busy disk must not freeze the supervisor."""
    handler = logging.StreamHandler(sys.stderr)
    in_journal = "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty()
    handler.setFormatter(
        _JournalFormatter() if in_journal else logging.Formatter("%(asctime)s %(message)s", "%X")
    )
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    listener = QueueListener(records, handler)
    log.addHandler(QueueHandler(records))
    log.setLevel(logging.INFO)
    listener.start()
    try:
        yield
    finally:
        listener.stop()
