"""How each NI driver opens its session."""

from abc import abstractmethod
from typing import Any, ClassVar

from ..base import Device, DeviceError
from .session import Session


class NiDevice(Device):
    role: ClassVar[str]
    """"input" or "output": one fesd at a time has each side of a device."""
    deadline_s: ClassVar[float]
    """Once the device is open, its server must answer within this time."""

    settings: Any
    _session: Session | None = None

    def open(self) -> None:
        self.close()
        self._session = session = Session(self.settings)
        try:
            session.claim(self.role)
            with session.errors():
                self._start(session)
        except DeviceError:
            self.close()
            raise
        session.hurry(self.deadline_s)

    @abstractmethod
    def _start(self, session: Session) -> None:
        """Create and start the tasks."""

    def _opened(self) -> Session:
        if self._session is None:
            raise DeviceError(f"The NI device {self.settings.place} is not open.")
        return self._session
