"""Where the recorder should write, and where it does. In a visit that is the visit's folder."""

from collections.abc import Callable
from pathlib import Path

from ...protocol.errors import NotReadyError
from ..process.messages import Order, RecordTo
from ..process.names import RECORDER
from .calibrations import Calibrations
from .visits import Visits


class RecordingPlace:
    def __init__(
        self, enabled: bool, visits: Visits, calibrations: Calibrations, order: Callable[[str, Order], None]
    ) -> None:
        self._enabled, self._visits, self._calibrations, self._order = enabled, visits, calibrations, order
        self._heard: str | None = None

    @property
    def path(self) -> str | None:
        """None while the recorder is on its way to another folder."""
        return (
            self._heard if self._heard and Path(self._heard).parent == self._visits.recording_folder else None
        )

    def order(self) -> RecordTo:
        saved, visit = self._calibrations.saved_or_none(), self._visits.visit
        metadata = {
            "calibration": saved,
            "calibration_origin": saved and saved.origin,
            "participant": visit and visit.participant,
            "visit": visit and visit.number,
        }
        return RecordTo(str(self._visits.recording_folder), metadata)

    def follow(self) -> None:
        self._order(RECORDER, self.order())

    def heard(self, path: str) -> None:
        self._heard = path
        if self.path is None:
            # A recorder that was being started again has missed its order.
            self.follow()

    def require_settled(self) -> None:
        if self._enabled and self.path is None:
            raise NotReadyError("The recorder is beginning a new file.")
