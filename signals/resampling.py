"""Brings a recording that is played over and over to another rate."""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray


def resample_loop(values: NDArray[np.float32], ratio: Fraction) -> NDArray[np.float32]:
    """A row per channel, without its offset, as an EMG amplifier passes it. It overwrites `values`.

    A missing sample becomes silence, and the end joins up with the start.
    """
    from scipy.signal import resample_poly

    for row in values:
        known = np.isfinite(row)
        row[:] = np.where(known, row - (row[known].mean(dtype=float) if known.any() else 0.0), 0.0)
    return resample_poly(values, ratio.numerator, ratio.denominator, axis=1, padtype="wrap")
