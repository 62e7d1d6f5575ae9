"""The rig's calibration: the saved one, and the way from a calibration run's record to the next."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...protocol.errors import InputError
from ...protocol.layout import calibration_path
from ..rig import calibration_file
from ..rig.config import Config
from .fit import Fit


class Fitted(NamedTuple):
    run: int
    calibration: dict[str, Any] | None
    problem: str


class Calibrations:
    def __init__(self, config: Config) -> None:
        self.path, self._setup = calibration_path(config.path), config.setup
        self.shortfalls: dict[int, Sequence[float]] = {}
        """By period, what the current run's pulses really were, where that differs from its script."""
        self._cached: tuple[object, dict[str, Any] | str] = (None, "")
        self._fit: Fit | None = None

    def saved(self) -> dict[str, Any]:
        """Read again whenever the file has changed. Raises `InputError` if it is missing or does not fit."""
        try:
            stat = self.path.stat()
            stamp: object = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
        except OSError as error:
            stamp = error.errno
        if stamp != self._cached[0]:
            try:
                self._cached = stamp, calibration_file.read(self.path, self._setup).model_dump(mode="json")
            except InputError as error:
                self._cached = stamp, str(error)
        if isinstance(self._cached[1], str):
            raise InputError(self._cached[1])
        return self._cached[1]

    def saved_or_none(self) -> dict[str, Any] | None:
        with contextlib.suppress(InputError):
            return self.saved()
        return None

    def begin_fit(self, run: int, record: dict[str, Any]) -> None:
        self._fit = Fit(run, self.path, self._setup, record | {"shortfalls": list(self.shortfalls.items())})

    def take_fitted(self) -> Fitted | None:
        """None unless a fit has just ended."""
        if not self._fit or (problem := self._fit.poll()) is None:
            return None
        run, self._fit = self._fit.run, None
        calibration = None if problem else self.saved_or_none()
        return Fitted(
            run, calibration, "" if calibration else problem or "The new calibration cannot be read back."
        )

    def let_fit_finish(self) -> None:
        if self._fit:
            self._fit.let_finish()
