"""BDF has one clock for all signals, where each device of a rig has its own. The fastest stream's prevails."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .content import Track

# Lateness comes and goes, drift stays: the earliest of a stream's times in this long shows its clock.
_DRIFT_WINDOW_S = 10.0
MAX_DRIFT_S = 0.005
_RECORD_DURATIONS_S = (1, 2, 3, 4, 5, 6, 8, 10)


class Timeline:
    def __init__(self, tracks: Sequence[Track], zero_s: float) -> None:
        self.lead = max(tracks, key=lambda track: (track.stream.rate_hz, track.stream.topic == "emg"))
        self.zero_s, rate_hz = zero_s, self.lead.stream.rate_hz
        self._lead_in_s = max(round((self.lead.grid.start_s - zero_s) * rate_hz), 0) / rate_hz
        exact = [s for s in _RECORD_DURATIONS_S if all(_is_whole(t.stream.rate_hz * s) for t in tracks)]
        self.record_s = float(exact[0]) if exact else float(f"{math.ceil(rate_hz) / rate_hz:.7f}"[:8])

    def file_s(self, t_s: ArrayLike) -> NDArray[np.float64]:
        """Seconds since the recording began, as the lead's samples count them."""
        return self.lead.grid.grid_s(np.asarray(t_s) + self.zero_s) + self._lead_in_s


class Placement:
    """Which sample of a track goes in each of the file's slots."""

    def __init__(self, track: Track, timeline: Timeline) -> None:
        self.track, rate_hz = track, track.stream.rate_hz
        exact = rate_hz * timeline.record_s
        self.per_record = round(exact) if _is_whole(exact) or track is timeline.lead else math.ceil(exact)
        self.rate_hz = self.per_record / timeline.record_s
        self.stretched = not (_is_whole(exact) or track is timeline.lead)
        """The rate does not fit the data records, so some samples fill two slots."""
        self._samples_per_slot = rate_hz / self.rate_hz if self.stretched else 1.0
        knots_s, positions = track.grid.knots
        file_s = timeline.file_s(knots_s - timeline.zero_s)
        shifts = file_s * rate_hz - positions
        self._from_slot, self._shifts = [0], [max(round(shifts[knots_s < knots_s[0] + 1].min()), 0)]
        windows = np.flatnonzero(np.diff(knots_s // _DRIFT_WINDOW_S, prepend=-1))
        # The last window may be too short to hold a sample that came on time.
        for knot, shift in zip(windows[1:-1], np.minimum.reduceat(shifts, windows)[1:-1], strict=True):
            if abs(shift - self._shifts[-1]) > max(1.0, MAX_DRIFT_S * rate_hz):
                self._from_slot.append(round(float(file_s[knot]) * self.rate_hz))
                self._shifts.append(round(float(shift)))
        self.slipped = int(np.abs(np.diff(self._shifts)).sum())
        """Samples repeated or left out to keep up with the lead's clock."""
        self.first_slot = math.floor(self._shifts[0] / self._samples_per_slot)
        self.slots = math.ceil((track.length + self._shifts[-1]) / self._samples_per_slot)

    def values(self, start: int, stop: int) -> NDArray[np.float32]:
        """Shaped (slots, channels), with NaN where there is no sample."""
        slots = np.arange(start, stop)
        shifts = np.array(self._shifts)[np.searchsorted(self._from_slot, slots, side="right") - 1]
        positions = np.round(slots * self._samples_per_slot).astype(np.int64) - shifts
        inside = (positions >= 0) & (positions < self.track.length)
        values = np.full((len(slots), len(self.track.peaks)), np.nan, np.float32)
        if inside.any():
            low, high = int(positions[inside].min()), int(positions[inside].max())
            values[inside] = self.track.read(low, high + 1)["data"][positions[inside] - low]
        return values


def _is_whole(count: float) -> bool:
    return count > 0.5 and abs(count / round(count) - 1) < 1e-7
