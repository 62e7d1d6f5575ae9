"""Pulse times that a file gives as a trigger line, and what a list of times says of its trains."""

from collections.abc import Callable, Iterable

import numpy as np

from .artefacts import PERIODS_S
from .tape import Array

SAME_PULSE_S = 0.0015
"""A biphasic pulse crosses the threshold twice."""
SAME_INTERVAL_S = 0.0008
MAX_INTERVALS = 16


def edges(blocks: Callable[[], Iterable[Array]], rate_hz: float) -> Array:
    """The times in seconds at which a line leaves its resting level by half of its largest swing."""
    low, high, middles = np.inf, -np.inf, []
    for block in blocks():
        if len(known := block[np.isfinite(block)]):
            low, high = min(low, known.min()), max(high, known.max())
            middles.append(np.median(known))
    if not high > low:
        return np.zeros(0)
    rest = np.median(middles)
    found, start, last = [], 0, -np.inf
    for block in blocks():
        away = start + np.flatnonzero(np.abs(block[0] - rest) > max(high - rest, rest - low) / 2)
        found.append(away[np.diff(away, prepend=last) > max(SAME_PULSE_S * rate_hz, 1)])
        start, last = start + block.shape[1], away[-1] if len(away) else last
    return np.concatenate(found) / rate_hz


def distinct_intervals(intervals_s: Array) -> tuple[float, ...]:
    """The doublet intervals in use, in rising order. Any that is rare is taken for a misreading."""
    ranked = np.sort(intervals_s[intervals_s > 0])
    groups = np.split(ranked, np.flatnonzero(np.diff(ranked) > SAME_INTERVAL_S) + 1)
    usual = [group for group in groups if len(group) > max(map(len, groups)) / 4]
    return tuple(float(np.median(group)) for group in usual[:MAX_INTERVALS])


def train_rate_hz(t_s: Array) -> float:
    """Of the pulses on one channel, without doublets; NaN unless most of them come in trains."""
    gaps_s = np.diff(t_s)
    if len(gaps_s) < 2 or not 0 < (typical_s := np.quantile(gaps_s, 0.5, method="lower")) <= PERIODS_S[1]:
        return np.nan
    return float(1 / gaps_s[np.abs(gaps_s / typical_s - 1) < 0.1].mean())
