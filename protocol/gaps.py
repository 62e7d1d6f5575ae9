"""A gap is always counted, never hidden."""


class GapCounter:
    def __init__(self) -> None:
        self.lost = 0
        self.restarts = 0
        self._next: dict[str, int] = {}

    def see(self, topic: str, seq: int) -> int:
        """The number of frames lost just before this one."""
        expected = self._next.get(topic, seq)
        self._next[topic] = seq + 1
        self.restarts += seq < expected
        lost = seq - expected if seq >= expected else seq
        self.lost += lost
        return lost
