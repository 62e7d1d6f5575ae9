"""Places a device's sample clock on the host's."""

import math

WINDOW_S = 1.0
MAX_SLEW = 1e-3
"""Twenty times the tolerance of a DAQ's crystal, and twice the most by which NTP bends the host's clock."""


class ClockFollower:
    """News of a sample can come late but never early, so the earliest arrivals show where the clock is.

    The origin moves back at once, so that no sample lies in the future. It moves on only slowly, so that
    drift is followed while a backlog still looks as old as it is.
    """

    def __init__(self, origin_s: float) -> None:
        """`origin_s` is a host time by which the device's clock had started."""
        self.origin_s = self._goal_s = self._seen_s = self._window_s = origin_s
        self._earliest_s = math.inf

    def observe(self, device_s: float, host_s: float) -> None:
        """By `host_s`, the device's clock had reached `device_s`."""
        latest_origin_s = host_s - device_s
        self._earliest_s = min(self._earliest_s, latest_origin_s)
        self._goal_s = min(self._goal_s, latest_origin_s)
        if host_s - self._window_s >= WINDOW_S:
            self._goal_s, self._earliest_s, self._window_s = self._earliest_s, math.inf, host_s
        self.origin_s = min(self._goal_s, self.origin_s + MAX_SLEW * (host_s - self._seen_s))
        self._seen_s = host_s
