"""A fault keeps its first cause until somebody resets it."""

from ...protocol.faults import Fault


class Danger(Exception):
    """Raised by a check that fails. Whoever catches it turns the output off and latches the fault."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(text)
        self.fault = Fault(name, text)


class Latch:
    """There are two, for independence: the supervisor's refuses new runs, and the gate's refuses to be armed.

    So the gate's own findings hold even if the supervisor never hears of them.
    """

    def __init__(self) -> None:
        self.fault: Fault | None = None

    def trip(self, fault: Fault) -> bool:
        """True if this is the first cause."""
        first = self.fault is None
        self.fault = self.fault or fault
        return first

    def reset(self) -> None:
        self.fault = None
