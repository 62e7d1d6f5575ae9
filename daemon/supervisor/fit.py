"""Fits and saves a calibration in a process of its own, since that takes seconds and needs scipy."""

import contextlib
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_json

from ...control.activity import Setup
from ...control.calibration.result import Origin
from ...protocol.errors import FesdError
from ..process import realtime
from ..process.spawn import memory_file, python
from ..rig import calibration_file


@dataclass(frozen=True)
class Job:
    path: Path
    mode: int | None
    origin: Origin
    setup: Setup
    responses: dict[str, Any]


class Fit:
    def __init__(self, run: int, job: Job) -> None:
        self.run, self._output = run, memory_file()
        with memory_file(to_json(vars(job))) as file:
            self._process = python(__name__, os.getpid(), stdin=file, stdout=self._output)

    def poll(self) -> str | None:
        """None while it works; then what went wrong, or nothing."""
        if self._process.poll() is None:
            return None
        with self._output:
            self._output.seek(0)
            return self._output.read().decode().strip() or (
                "The fit crashed." if self._process.returncode else ""
            )

    def let_finish(self) -> None:
        """At shutdown: the person has sat through the calibration already."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)


def _main() -> None:
    realtime.die_with(int(sys.argv[1]))
    realtime.drop_priority()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from ...control.calibration.identify import identify

    job = TypeAdapter(Job).validate_json(sys.stdin.buffer.read())
    try:
        text = calibration_file.text_of(identify(job.setup, job.responses), job.origin)
        calibration_file.save(job.path, text, job.mode)
    except FesdError as error:
        print(error)
    except OSError as error:
        print(f"Cannot save {job.path}: {error.strerror}.")


if __name__ == "__main__":
    _main()
