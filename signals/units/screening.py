"""Whether a recording can be separated at all."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ..windows import Array

_DEPENDENT = 1e-10
"""Of the largest eigenvalue: what rounding to float32 or to six digits leaves of an exact dependence."""


def flat_channels(samples: Array) -> NDArray[np.intp]:
    """The rows that never change. Raises `InputError` if all are such."""
    flat = ~(np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1))
    if flat.all():
        raise InputError("The signal is silent: every channel is constant. Check the file and the channels.")
    return np.flatnonzero(flat)


def rank(samples: Array) -> int:
    """How many channels are linearly independent, whatever their units and offsets."""
    varying = np.delete(samples, flat_channels(samples), axis=0)
    variances = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(varying)))
    return int(np.sum(variances > _DEPENDENT * variances[-1]))


def require_length(samples: int, rate_hz: float, least_s: float, purpose: str) -> None:
    if samples < least_s * rate_hz:
        raise InputError(
            f"The signal is too short: it lasts {samples / rate_hz:.3g} s, and {purpose} needs at least "
            f"{least_s:.3g} s. Use a longer recording."
        )


def busiest_start(blocks: Iterable[Array], length: int) -> int:
    """The first sample of the `length` samples with the most activity, to the nearest block."""
    sizes, levels = [], []
    for block in blocks:
        sizes.append(block.shape[1])
        levels.append(np.nansum(np.abs(np.diff(block))) / block.size)
    # The root keeps one artefact from outweighing a long contraction.
    sums = np.convolve(np.sqrt(levels), np.ones(max(length // sizes[0], 1)), "valid")
    return max(min(int(sums.argmax()) * sizes[0], sum(sizes) - length), 0)


def span(blocks: Iterable[Array], start: int, stop: int) -> Array:
    """The samples from `start` up to `stop`, reading no further."""
    pieces, seen = [], 0
    for block in blocks:
        if seen + block.shape[1] > start:
            pieces.append(block[:, max(start - seen, 0) : stop - seen])
        seen += block.shape[1]
        if seen >= stop:
            break
    return np.hstack(pieces)
