"""How much output to keep queued. More survives a later computer; less answers the limb sooner."""

SHORTEST_S, LONGEST_S = 0.010, 0.035
"""A calibration that was taken at either end still controls the limb at the other (docs/ni.md)."""
NEAR_MISS = 0.25
"""A write that finds less than this share of the queue left was nearly too late."""
GROW_S, SHRINK_S_PER_S = 0.003, 0.0004
"""They balance at one near miss in 7.5 s."""


class QueueLength:
    def __init__(self, fixed_s: float | None) -> None:
        """Without `fixed_s`, it follows what the computer needs."""
        self._shortest_s, self._longest_s = (fixed_s, fixed_s) if fixed_s else (SHORTEST_S, LONGEST_S)
        self.seconds = self._shortest_s

    def observe(self, left_s: float, written_s: float) -> None:
        """`left_s` was still queued when a write of `written_s` had arrived; it is negative if that was too late."""
        # A longer queue would not have outlasted a long stall either, so that one is not paid for with delay.
        if self.seconds - self._longest_s < left_s < NEAR_MISS * self.seconds:
            self.seconds = min(self.seconds + GROW_S, self._longest_s)
        else:
            self.seconds = max(self.seconds - SHRINK_S_PER_S * written_s, self._shortest_s)
