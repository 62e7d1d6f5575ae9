"""Finding pulse trains in delayed, whitened EMG.

A unit's best linear filter is the mean of the whitened signal at its discharges (convolution kernel
compensation: Holobar and Zazula, IEEE Trans. Signal Process. 55, 2007), so filter and discharges are
estimated in turn. Each discharge is judged by the filter of the *other* ones: with a thousand weights, any
handful of instants would otherwise confirm itself, even in pure noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import find_peaks

Rows = NDArray[np.intp]
Floats = NDArray[np.float32]

_KEPT_SHARE = 0.75
"""The weakest directions hold only what the band-pass left of the noise."""
_FEWEST = 5


@dataclass(frozen=True)
class Whitened:
    rows: Floats
    """Row t holds the samples t to t + delays − 1 of all channels."""
    energy: Floats
    matrix: Floats
    """From delayed samples to a row."""
    dimensions: float
    """How many directions of equal variance the rows amount to."""


@dataclass(frozen=True)
class Train:
    at: Rows
    silhouette: float = 0.0
    """How far the discharges' peaks stand from all others: 1 is perfect (Negro et al., J. Neural Eng. 13, 2016)."""
    height: float = 0.0
    threshold: float = 0.0


def whiten(emg: Floats, delays: int) -> Whitened:
    """`emg` has a row per sample."""
    channels = emg.shape[1]
    delayed = np.ascontiguousarray(sliding_window_view(emg.ravel(), delays * channels)[::channels])
    variances, directions = np.linalg.eigh((delayed.T @ delayed).astype(float) / len(delayed))
    # The second term is what float32 can resolve.
    floor = max(variances[: len(variances) // 2].mean(), 0) + 1e-7 * variances[-1]
    kept = slice(-round(_KEPT_SHARE * len(variances)), None)
    variances = np.maximum(variances[kept], 0)
    matrix = (directions[:, kept] / np.sqrt(variances + floor)).astype(np.float32)
    shares = variances / (variances + floor)
    rows = delayed @ matrix
    return Whitened(
        rows, np.einsum("ij,ij->i", rows, rows), matrix, float(shares.sum() ** 2 / (shares @ shares))
    )


def _pulse_trains(space: Whitened, trains: Sequence[Train]) -> Floats:
    outputs = np.array([space.rows[train.at].mean(axis=0) for train in trains]) @ space.rows.T
    for output, train in zip(outputs, trains, strict=True):
        count = len(train.at)
        output[train.at] = (count * output[train.at] - space.energy[train.at]) / max(count - 1, 1)
    return outputs


def _peaks(output: Floats, refractory: int) -> Rows:
    """Highest first."""
    peaks = find_peaks(output, height=0, distance=refractory)[0]
    return peaks[np.argsort(-output[peaks], kind="stable")]


def grow(space: Whitened, seeds: Rows, counts: Sequence[int], refractory: int) -> list[Train]:
    """From one instant each to the instants that are most like it, a few more at every step."""
    trains = [Train(np.array([seed])) for seed in seeds]
    for count in counts:
        found = [_peaks(output, refractory)[:count] for output in _pulse_trains(space, trains)]
        trains = [Train(np.sort(at)) if len(at) else old for at, old in zip(found, trains, strict=True)]
    return trains


def settle(space: Whitened, trains: Sequence[Train], steps: int, refractory: int) -> list[Train]:
    """Take all peaks that stand out as the discharges, until they stay the same."""
    trains = list(trains)
    moving = list(range(len(trains)))
    for _ in range(steps):
        if not moving:
            break
        outputs = _pulse_trains(space, [trains[index] for index in moving])
        for index, output in zip(tuple(moving), outputs, strict=True):
            before, trains[index] = trains[index], _classify(output, refractory) or Train(trains[index].at)
            if np.array_equal(before.at, trains[index].at):
                moving.remove(index)
    return trains


def _classify(output: Floats, refractory: int) -> Train | None:
    peaks = _peaks(output, refractory)
    if len(peaks) < 2 * _FEWEST:
        return None
    heights = output[peaks].astype(float)
    power = heights**2
    # Two-means on the power, which is exact in one dimension. The cap keeps an artefact from being a class.
    capped = np.minimum(power, 2 * power[_FEWEST - 1])
    above, sums = np.arange(1, len(power)), np.cumsum(capped)
    below = len(power) - above
    between = above * below * (sums[:-1] / above - (sums[-1] - sums[:-1]) / below) ** 2
    count = max(int(between.argmax()) + 1, _FEWEST)
    own = np.sum((capped[:count] - capped[:count].mean()) ** 2)
    other = np.sum((capped[:count] - capped[count:].mean()) ** 2)
    # That border lies high, since squaring spreads the upper class: move it halfway to the valley below.
    height, border = float(np.median(heights[:count])), (heights[count - 1] + heights[count]) / 2
    levels = np.linspace(min(0.5 * height, border), border, 16)
    density = np.exp(-0.5 * ((heights[:, None] - levels) / (0.06 * height)) ** 2).sum(axis=0)
    threshold = float(levels[density.argmin()] + border) / 2
    count = max(int(np.sum(heights > threshold)), _FEWEST)
    return Train(np.sort(peaks[:count]), float(1 - own / other) if other else 0.0, height, threshold)


def evidence(space: Whitened, train: Train) -> float:
    """How alike the discharges are, over how alike the best choice of as many instants of noise would be.

    In d dimensions, n directions that each have a cosine c with the others' mean turn up with a probability of
    about (1 − c²)^(dn/4), and there are about (eT/n)^n ways to choose them from T. So noise stays below 1.
    """
    directions = space.rows[train.at] / np.sqrt(space.energy[train.at, None] + 1e-30)
    others = directions.sum(axis=0) - directions
    cosines = np.einsum("ij,ij->i", directions, others) / (np.linalg.norm(others, axis=1) + 1e-30)
    unexplained = max(1 - float(np.median(cosines)) ** 2, 1e-12)
    return float(
        -space.dimensions * np.log(unexplained) / (4 * np.log(np.e * len(space.rows) / len(train.at)))
    )


def best_lag(space: Whitened, train: Train, reach: int) -> Train:
    """The same discharges, moved to the part of the action potential that separates best."""

    def expected_height(at: Rows) -> float:
        pairs = max(len(at) * (len(at) - 1), 1)
        return float(np.square(space.rows[at].sum(axis=0)).sum() - space.energy[at].sum()) / pairs

    moved = (train.at + lag for lag in range(-reach, reach + 1))
    return Train(max((at[(at >= 0) & (at < len(space.rows))] for at in moved), key=expected_height))
