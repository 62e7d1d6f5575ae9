"""Discharge times: how two trains agree, and what one looks like."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]


def nearest_gap_s(times_s: Times, others_s: Times) -> Times:
    """For each time, how far the nearest of the sorted `others_s` is."""
    fenced = np.concatenate(([-np.inf], others_s, [np.inf]))
    after = np.searchsorted(fenced, times_s)
    return np.minimum(times_s - fenced[after - 1], fenced[after] - times_s)


def common(a_s: Times, b_s: Times, tolerance_s: float = 0.0005, max_lag_s: float = 0.03) -> int:
    """How many discharges two sorted trains share, at the constant lag that suits them best.

    Separation fixes a unit's times only up to such a lag.
    """
    first, last = np.searchsorted(b_s, a_s - max_lag_s), np.searchsorted(b_s, a_s + max_lag_s)
    counts = last - first
    partners = np.arange(counts.sum()) + np.repeat(last - np.cumsum(counts), counts)
    lags_s = np.sort(b_s[partners] - np.repeat(a_s, counts))
    within = np.searchsorted(lags_s, lags_s + 2 * tolerance_s * (1 + 1e-6)) - np.arange(len(lags_s))
    return min(int(within.max(initial=0)), len(a_s), len(b_s))


def rate_of_agreement(a_s: Times, b_s: Times, tolerance_s: float = 0.0005) -> float:
    """Shared discharges over all that either train has."""
    shared = common(a_s, b_s, tolerance_s)
    return shared / max(len(a_s) + len(b_s) - shared, 1)


@dataclass(frozen=True)
class Firing:
    """NaN where a train has too few discharges to say."""

    rate_hz: float
    """One over the median interval."""
    interval_cv: float
    """Standard deviation over mean of the intervals, without pauses of over 2.5 median intervals."""


def firing(times_s: Times) -> Firing:
    if len(times_s) < 3:
        return Firing(np.nan, np.nan)
    intervals_s = np.diff(times_s)
    median_s = float(np.median(intervals_s))
    running_s = intervals_s[intervals_s <= 2.5 * median_s]
    return Firing(1 / median_s if median_s else np.nan, float(running_s.std() / running_s.mean()))


def running_rate(times_s: Times) -> tuple[Times, NDArray[np.float64]]:
    """The middle of every six intervals, and their rate in Hz; NaN where they span 2 s or more."""
    spans_s = times_s[6:] - times_s[:-6]
    return times_s[3:-3], np.where(spans_s < 2, 6 / spans_s, np.nan)


def contamination(times_s: Times, refractory_s: float = 0.003, blind_s: float = 0.001) -> float:
    """Pairs of discharges closer than one cell can fire, over as many as chance gives at the local rate.

    It is 0 for one cell and near 1 for many. Pairs within `blind_s` are not seen, and do not count.
    """

    def pairs(low_s: float, high_s: float) -> float:
        count = np.sum(np.searchsorted(times_s, times_s + high_s) - np.searchsorted(times_s, times_s + low_s))
        return float(count) / (high_s - low_s)

    chance = pairs(0.01, 0.2)
    return pairs(blind_s, refractory_s) / chance if chance else np.nan
