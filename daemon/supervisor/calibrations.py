"""The calibration in use, which in a visit is that person's, and the way from a calibration run to the next."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...control.calibration import Calibration
from ...protocol.errors import InputError
from ..rig import calibration_file, private_files
from ..rig.config import Config
from .fit import Fit, Job
from .visits import Visits


class Fitted(NamedTuple):
    run: int
    calibration: Calibration | None
    problem: str


class Calibrations:
    def __init__(self, config: Config, visits: Visits) -> None:
        self._config, self._visits = config, visits
        self.shortfalls: dict[int, Sequence[float]] = {}
        """By period, what the current run's pulses really were, where that differs from its script."""
        self._cached: tuple[object, Calibration | str] = (None, "")
        self._fit: Fit | None = None

    @property
    def path(self) -> Path:
        return self._visits.calibration_path

    @property
    def fitting(self) -> bool:
        return self._fit is not None

    def saved(self) -> Calibration:
        """Read again whenever the file has changed. Raises `InputError` if it is missing or does not fit."""
        path, setup = self.path, self._visits.setup
        try:
            stat = path.stat()
            stamp: object = (path, setup, stat.st_ino, stat.st_mtime_ns, stat.st_size)
        except OSError as error:
            stamp = (path, error.errno)
        if stamp != self._cached[0]:
            present = calibration_file.origin_of(self._config, self._visits.visit)
            try:
                self._cached = stamp, calibration_file.read(path, setup, present)
            except InputError as error:
                self._cached = stamp, str(error)
        if isinstance(self._cached[1], str):
            raise InputError(self._cached[1])
        return self._cached[1]

    def saved_or_none(self) -> Calibration | None:
        with contextlib.suppress(InputError):
            return self.saved()
        return None

    def caveat(self) -> str | None:
        """Why the file that is there is refused, or should be doubted."""
        try:
            saved = self.saved()
        except InputError as error:
            return str(error) if self._visits.setup.muscles and self.path.exists() else None
        doubts = [
            f"{muscle.name} is not used, since its limit was lower when it was calibrated; run fesd calibrate."
            for muscle, then in zip(self._visits.setup.muscles, saved.muscles, strict=True)
            if not then.responds and muscle.max_intensity > 1.1 * then.levels[-1] + muscle.step
        ]
        return (
            " ".join(filter(None, [calibration_file.caveat(saved.origin, self._visits.visit), *doubts]))
            or None
        )

    def status(self) -> dict[str, Any]:
        saved = self.saved_or_none()
        age_s = calibration_file.age_s(saved.origin) if saved and saved.origin else None
        return {
            "calibrated": saved is not None,
            "calibration_age_s": age_s,
            "calibration_warning": self.caveat(),
        }

    def begin_fit(self, run: int, record: dict[str, Any]) -> None:
        visit = self._visits.visit
        mode = private_files.file_mode(self._config.rig.access.group) if visit else None
        origin = calibration_file.origin_of(self._config, visit)
        record = record | {"shortfalls": list(self.shortfalls.items())}
        self._fit = Fit(run, Job(self.path, mode, origin, self._visits.setup, record))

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
