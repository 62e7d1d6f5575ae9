"""Takes a rate, and the places of lost samples, from a column of times. The times may be rounded or jitter."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .channels import Reader

Times = Callable[[], Iterable[NDArray[np.float64]]]
"""Gives the times in blocks, from the start, each time that it is called."""

_FIRST_LOOK = 50_000
_NEIGHBOURS = 8
_MAX_GAPS, _MOST_GAPS = 1_000_000, 0.12
# A step this small would in milliseconds mean 50 kHz or more.
_SURELY_SECONDS = 0.02


@dataclass(frozen=True)
class Timing:
    """In the column's own unit."""

    start: float
    end: float
    rate: float
    count: int
    gap_at: NDArray[np.int64]
    """The samples that follow a gap."""
    lost_before: NDArray[np.int64]
    """For each of those, all the samples lost up to there."""

    @property
    def samples(self) -> int:
        return self.count + (int(self.lost_before[-1]) if len(self.gap_at) else 0)

    @property
    def step(self) -> float:
        """Unlike `rate`, not rounded to the digits that the times can tell."""
        return (self.end - self.start) / (self.samples - 1)

    def positions(self, first: int, count: int) -> NDArray[np.int64]:
        index = np.arange(first, first + count)
        passed = np.searchsorted(self.gap_at, index, side="right")
        return index + np.where(passed, self.lost_before[passed - 1], 0) if len(self.gap_at) else index

    def find_unit(self, rate_hz: float | None, where: str) -> tuple[float, str]:
        """For times that name no unit: their seconds per unit or 0, and a note unless a stated rate decides."""
        if rate_hz:
            return next((s for s in (1, 1e-3, 1e-6) if abs(self.rate / s / rate_hz - 1) < 0.01), 0.0), ""
        sure = self.rate * _SURELY_SECONDS > 0.999
        reading = "is taken as seconds, unless --rate says otherwise" if sure else "may be s or ms"
        return float(sure), f"The times in {where} have no unit; their step of {1 / self.rate:g} {reading}."

    def spread(self, reader: Reader, rows: Sequence[int]) -> Iterator[NDArray[Any]]:
        """The samples with NaN in the gaps."""
        first = done = 0
        for block in reader(rows):
            positions = self.positions(first, block.shape[1])
            first += block.shape[1]
            while len(positions) and done <= positions[-1]:
                size = min(int(positions[-1]) + 1 - done, max(block.shape[1], 1024))
                low, high = np.searchsorted(positions, (done, done + size))
                piece = np.full((len(block), size), np.nan)
                piece[:, positions[low:high] - done] = block[:, low:high]
                done += size
                yield piece


def find_timing(times: Times) -> Timing | None:
    """None unless the times rise evenly. Zeros after the last time, as Delsys pads with, are not counted."""
    head = np.empty(0)
    for block in _rising(times):
        head = np.concatenate((head, block))
        if len(head) >= _FIRST_LOOK:
            break
    if len(head) < 2 or not head[-1] > head[0]:
        return None
    step, least_gap, slack = _spacing(head)
    gap_at, lost, count, end = [], [], 0, float(head[0])
    for block in _rising(times):
        t = np.concatenate(([end if count else block[0] - step], block))
        if not np.diff(t).min() >= -slack:
            return None
        at, missing = _gaps(t, step, least_gap)
        gap_at.append(at + count)
        lost.append(missing)
        count, end = count + len(block), float(block[-1])
        if sum(map(len, gap_at)) > _MAX_GAPS:
            return None
    # Times of events, such as pulses in bursts, are no regular series with losses.
    if sum(map(len, gap_at)) > max(_MOST_GAPS * count, 1):
        return None
    timing = Timing(float(head[0]), end, 0.0, count, np.concatenate(gap_at), np.cumsum(np.concatenate(lost)))
    if not (count <= timing.samples <= 100 * count + 10**6 and end > timing.start):
        return None
    step, first, worst = timing.step, 0, 0.0
    for block in _rising(times):
        worst = max(worst, np.abs(block - timing.start - step * timing.positions(first, len(block))).max())
        first += len(block)
    # Beyond jitter, a device's clock may wander against the host's that stamped its samples.
    if worst > slack + 1e-4 * (end - timing.start):
        return None
    doubt = min(2 * worst / (end - timing.start), 1e-3) + 1e-10
    rate = next(
        r for digits in range(1, 18) if abs((r := float(f"{1 / step:.{digits}g}")) * step - 1) <= doubt
    )
    return replace(timing, rate=rate)


def _rising(times: Times) -> Iterator[NDArray[np.float64]]:
    blocks = (block for block in times() if len(block))
    last = -np.inf
    for block in blocks:
        fallen = np.flatnonzero((block == 0) & (np.concatenate(([last], block[:-1])) > 0))
        if len(fallen):
            rest = itertools.chain([block[fallen[0] :]], blocks)
            # A clock that starts again is no padding, and NaN has it refused.
            block = block[: fallen[0]] if not any(b.any() for b in rest) else np.array([np.nan])
        if len(block):
            last = block[-1]
            yield block


def _spacing(head: NDArray[np.float64]) -> tuple[float, float, float]:
    """The usual step, the shortest step that means a gap, and how far a time may be off."""
    steps = np.diff(head)
    short, usual, long = np.percentile(steps, (1, 50, 99), method="nearest")
    doubled = np.flatnonzero(steps > 1.6 * usual)
    # Times rounded to one step, such as 900 Hz in whole milliseconds, skip a value at even intervals.
    rounded = len(doubled) > 3 and np.ptp(np.diff(doubled)) <= 2 and steps.max() < 2.4 * usual
    if short > 0.75 * usual > 0 and not rounded:
        step = float(steps[steps <= 1.6 * usual].mean())
        return step, 1.6 * step, float(max(step, min(steps.max(), 4 * step)))
    long = long if long > 0 else steps.max()
    lag = max(min(64, len(head) // 4), 1)
    step = float(steps[steps <= 3 * long].mean())
    even = lag < 8 or np.percentile(head[lag:] - head[:-lag], 5) > 0.5 * lag * step - long
    return step, 3 * float(long), 3 * float(long) if even and len(head) > 20 else step / 2


def _gaps(t: NDArray[np.float64], step: float, least: float) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """A long step is a gap only if the samples after it stay late."""
    at = np.flatnonzero(np.diff(t) > least)
    behind = t - step * np.arange(len(t))
    after = np.minimum(at[:, None] + np.arange(1, _NEIGHBOURS + 1), len(t) - 1)
    lost = np.round(np.minimum((behind[after].min(axis=1) - behind[at]) / step, 1e12)).astype(np.int64)
    return at[lost > 0], lost[lost > 0]
