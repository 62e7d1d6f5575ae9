"""Between a stream's frames, with their gaps and restarts, and an estimator that needs one signal."""

from collections.abc import Callable

import numpy as np

from ....protocol.frames import Frame
from ....protocol.topics import Stream
from ....signals.windows import Array

BATCH_S = 1.0
"""Samples are gathered for this long, since a call costs more than a sample."""
BRIDGED_S = 2.0
"""After a longer gap the estimators start afresh."""

Estimate = Callable[[Array], Array]


class Feeder:
    """Gives an estimator one unbroken signal in batches, and makes frames of the columns that it returns."""

    def __init__(
        self, rows: list[int], output: Stream, start: Callable[[], Estimate], lead_s: float, wait_s: float
    ) -> None:
        """`lead_s` is the time from the first sample to the first column; the newest `wait_s` are held back."""
        self._rows, self._output, self._start = rows, output, start
        self._lead_s, self._wait_s = lead_s, wait_s
        self._estimate: Estimate | None = None
        self._held: list[Array] = []
        self._expected = self._waiting = self._taken = self._given = self._first_column = 0
        self.origin_s = 0.0
        """When the estimator's first sample was taken, judged by the newest frame, since clocks drift."""

    def feed(self, frame: Frame) -> list[Frame]:
        rate_hz, lost = frame.rate_hz, frame.first_sample - self._expected
        late_s = frame.t_s - self.origin_s - (self._taken + lost) / rate_hz
        if self._estimate is None or not 0 <= lost <= BRIDGED_S * rate_hz or abs(late_s) > 0.25:
            if self._estimate:
                self._first_column += max(
                    round((frame.t_s - self.origin_s) * self._output.rate_hz), self._given
                )
            self._estimate, self._held = self._start(), []
            lost = self._waiting = self._taken = self._given = 0
        if lost:
            self._held.append(np.full((len(self._rows), lost), np.nan))
        data = frame.data[self._rows]
        self._held.append(data if frame.valid else np.full(data.shape, np.nan))
        self.origin_s = frame.t_s - (self._taken + lost) / rate_hz
        self._expected = frame.first_sample + data.shape[1]
        self._taken += lost + data.shape[1]
        self._waiting += lost + data.shape[1]
        ready = self._waiting - round(self._wait_s * rate_hz)
        if ready < BATCH_S * rate_hz:
            return []
        samples = np.concatenate(self._held, axis=1)
        self._held, self._waiting = [samples[:, ready:]], self._waiting - ready
        table = self._estimate(samples[:, :ready])
        t_s = self.origin_s + self._lead_s + self._given / self._output.rate_hz
        result = Frame(self._output.topic, table, t_s, self._output.rate_hz, self._first_column + self._given)
        self._given += table.shape[1]
        return [result] if table.size else []
