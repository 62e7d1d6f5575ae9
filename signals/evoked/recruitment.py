"""Recruitment curves: the response's amplitude against the stimulus."""

from typing import NamedTuple

import numpy as np

from .tape import Array

THRESHOLD_SHARE = 0.05
"""Of the way from the smallest mean amplitude, which is noise, to the largest."""


class Recruitment(NamedTuple):
    stimuli: Array
    """Each that was given, in rising order."""
    means: Array
    largest: float
    """Of any one response."""
    largest_at: float
    half_at: float
    """The lowest stimulus that gave half of `largest`."""
    threshold: float


def recruitment(stimuli: Array, amplitudes: Array) -> Recruitment | None:
    """None unless at least three different stimuli have an amplitude."""
    known = np.isfinite(stimuli) & np.isfinite(amplitudes)
    stimuli, amplitudes = stimuli[known], amplitudes[known]
    steps, step = np.unique(stimuli, return_inverse=True)
    if len(steps) < 3:
        return None
    means, top = np.bincount(step, amplitudes) / np.bincount(step), amplitudes.argmax()
    half_at = stimuli[amplitudes >= amplitudes[top] / 2].min(initial=stimuli[top])
    threshold = steps[np.argmax(means > means.min() + THRESHOLD_SHARE * np.ptp(means))]
    return Recruitment(steps, means, *map(float, (amplitudes[top], stimuli[top], half_at, threshold)))
