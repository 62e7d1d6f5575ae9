"""What ends a run from outside fesd: the emergency switch, and a suspend of the computer."""

import time

from ...protocol.faults import Fault
from .thresholds import SUSPEND_S

SWITCH_OPEN = Fault("emergency_switch", "The emergency switch is pressed, or its wire is broken.")


class SuspendWatch:
    """The monotonic clock stands still while the computer sleeps, so on waking every request looks fresh."""

    def __init__(self) -> None:
        # A stall between the two readings can only raise this, and only lower the one in `check`.
        awake_s = time.monotonic()
        self._slept_s = time.clock_gettime(time.CLOCK_BOOTTIME) - awake_s

    def check(self) -> Fault | None:
        slept_s = time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic() - self._slept_s
        if slept_s > SUSPEND_S:
            return Fault("suspended", f"The computer was suspended for {slept_s:.1f} s during the run.")
        return None
