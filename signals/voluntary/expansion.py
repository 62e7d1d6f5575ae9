"""The sliding Karhunen-Loève expansion of ARV and MPF (Nakamura et al., equations 3 to 7).

Series are shaped (2, channels, windows), ARV before MPF. NaN marks a window that must not be used.
"""

from typing import NamedTuple

import numpy as np

from ..windows import Array, Windows

BLOCK = 24
"""Windows in one expansion."""
COMPONENTS = 2
"""The authors found under 1 % of the variance, on average, in the later ones."""
RECENT = 50
"""Windows over which G(L1) is averaged: 5 s at the usual step, as in the authors' simulations."""
NEW_EFFORT = 4.0
"""Fatigue does not raise ARV this many times."""
ROWS = ("g1", "g2", "lambda1", "lambda2", "l1_arv", "l2_arv", "l1_mpf", "l2_mpf", "g1_mean", "g1_share")


class Reference(NamedTuple):
    """Each (2, channels); NaN for a channel that has none."""

    mean: Array
    sd: Array

    @classmethod
    def of(cls, series: Array) -> "Reference":
        known = np.isfinite(series)
        count = known.sum(axis=-1)
        count = np.where(count >= BLOCK, count, np.nan)
        mean = np.where(known, series, 0).sum(axis=-1) / count
        sd = np.sqrt((np.where(known, series - mean[..., None], 0) ** 2).sum(axis=-1) / count)
        return cls(mean, np.where(sd > 1e-9 * np.abs(mean), sd, np.nan))

    def standardize(self, series: Array) -> Array:
        return (series - self.mean[..., None]) / self.sd[..., None]


class RunningReference:
    """Takes each channel's reference from the start of each contraction, for a stream that has no end.

    Against a reference from rest or from a weaker effort, any contraction would look like fatigue.
    """

    def __init__(self, channels: int, length: int, settle: int, pause: int) -> None:
        """In usable windows: `settle` are skipped and `length` taken. `pause` unusable ones start afresh."""
        self._length, self._settle, self._pause = length, settle, pause
        self._kept = np.zeros((2, channels, length))
        self._seen, self._idle = np.zeros(channels, int), np.zeros(channels, int)
        self._now = Reference(*np.full((2, 2, channels), np.nan))

    def standardize(self, series: Array) -> Array:
        result = np.full(series.shape, np.nan)
        usable = np.isfinite(series[0] + series[1])
        if not usable.any():
            self._idle += usable.shape[1]
            return result
        settled = usable.all() and not self._idle.any() and self._seen.min() >= self._settle + self._length
        if settled and (series[0] <= NEW_EFFORT * self._kept[0, :, :1]).all():
            return self._now.standardize(series)
        for index, active in enumerate(usable.T):
            stronger = series[0, :, index] > NEW_EFFORT * self._kept[0, :, 0]
            restarted = active & ((self._idle >= self._pause) | (stronger & (self._seen > self._settle)))
            self._seen[restarted], self._now.sd[:, restarted] = 0, np.nan
            self._idle = np.where(active, 0, self._idle + 1)
            result[..., index] = (series[..., index] - self._now.mean) / self._now.sd
            place = self._seen - self._settle
            self._seen += active
            for channel in np.flatnonzero(active & (place >= 0) & (place < self._length)):
                self._kept[:, channel, place[channel]] = series[:, channel, index]
                if place[channel] == self._length - 1:
                    self._now.mean[:, channel], self._now.sd[:, channel] = Reference.of(
                        self._kept[:, channel]
                    )
        return result


class Expansion:
    def __init__(self, channels: int) -> None:
        self._blocks = Windows(2 * channels, BLOCK, 1)
        self._blocks.feed(np.full((2 * channels, BLOCK - 1), np.nan))
        self._recent = Windows(1, RECENT, 1)
        self._recent.feed(np.full((1, RECENT - 1), np.nan))

    def feed(self, standardized: Array) -> Array:
        """`ROWS` for the block that ends with each window. A channel counts only where its block is whole."""
        found = self._expand(standardized)
        recent = self._recent.feed(found[:1])[0]
        return np.vstack([found, recent.mean(axis=1), np.heaviside(recent, 0).mean(axis=1)])

    def _expand(self, standardized: Array) -> Array:
        _, channels, count = standardized.shape
        blocks = self._blocks.feed(standardized.reshape(2 * channels, count))
        blocks = blocks.reshape(2, channels, count, BLOCK).transpose(2, 0, 1, 3)
        blocks = blocks - blocks.mean(axis=-1, keepdims=True)
        norms = np.sqrt(np.vecdot(blocks, blocks))
        whole = (norms > 0).all(axis=1, keepdims=True)
        result = np.full((4 * COMPONENTS, count), np.nan)
        some = whole.any(axis=(1, 2))
        if not some.any():
            return result
        whole, norms = whole[some], np.where(whole, norms, 1)[some]
        blocks = np.where(whole[..., None], blocks[some], 0).reshape(-1, 2 * channels, BLOCK)
        # The singular vectors are the covariance's eigenvectors, at a cost linear in the channels.
        vectors, singular, _ = np.linalg.svd(blocks, full_matrices=False)
        scaled = np.abs(vectors[..., :COMPONENTS]) * singular[:, None, :COMPONENTS]
        loadings = scaled.reshape(-1, 2, channels, COMPONENTS) / norms[..., None]
        arv, mpf = (loadings.sum(axis=2) / whole.sum(axis=2)[..., None]).transpose(1, 2, 0)
        result[:, some] = np.concatenate([arv - mpf, singular.T[:COMPONENTS] ** 2 / (BLOCK - 1), arv, mpf])
        return result
