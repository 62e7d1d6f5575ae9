"""The M-wave as a share of what the fresh muscle gave at the same intensities (eq. 3-8 of Watanabe et al.).

Amplitude follows the intensity far more than it follows fatigue, and other muscles add crosstalk. So a
response is compared only with earlier ones at nearly the same intensities on every channel.
"""

from collections import deque

import numpy as np

from .tape import Array

OWN_REACH = 0.015
OTHERS_REACH = 0.04
"""As shares of each channel's highest intensity."""
FRESH_S = 10.0
"""Responses count as fresh until the muscle has had the charge of this long at its highest intensity."""
AGE_S = 3.0
"""A response is judged only against older ones, and the estimate pools this long."""
MIN_RESPONSES = 8
ENOUGH_PEERS = 30
CAPACITY = 2000
MAX_SCATTER = 0.1
LEAST_SHARE = 0.25
"""Of the largest M-wave known. A smaller one may be mostly crosstalk."""


class Strength:
    def __init__(self, own: int, channels: int) -> None:
        self._own = own
        self._reach = np.where(np.arange(channels) == own, OWN_REACH, OTHERS_REACH)[:, None, None]
        self._levels, self._fresh, self._seen_s = np.zeros((channels, 0)), np.zeros(0), np.zeros(0)
        self._recent: deque[tuple[float, float, float, int]] = deque()

    def feed(self, t_s: float, dose_s: float, levels: Array, amplitudes: Array) -> float:
        """Take the sound single responses of one span, with `levels` shaped (responses, channels)."""
        while self._recent and self._recent[0][0] <= t_s - AGE_S:
            self._recent.popleft()
        if not len(amplitudes):
            return self._estimate()
        # A pulse on another channel blanks part of the wave, so none at all is unlike the weakest.
        levels = np.where(levels > 0, levels, -1.0).T
        apart = self._levels[:, None, :] - levels[:, :, None]
        peers = (np.abs(apart) <= self._reach).all(axis=0)
        expected = self._expected(apart[self._own], peers & (self._seen_s <= t_s - AGE_S))
        sound = expected > LEAST_SHARE * self._fresh.max(initial=0)
        self._recent.append((t_s, amplitudes[sound].sum(), expected[sound].sum(), int(sound.sum())))
        estimate = self._estimate()
        # Intensities first met later are entered as they would have been when fresh.
        share = 1.0 if dose_s < FRESH_S else estimate
        new = peers.sum(axis=1) < ENOUGH_PEERS
        if share > 0 and new.any() and len(self._fresh) < CAPACITY:
            self._levels = np.concatenate((self._levels, levels[:, new]), axis=1)
            self._fresh = np.append(self._fresh, amplitudes[new] / share)
            self._seen_s = np.append(self._seen_s, np.full(new.sum(), t_s))
        return estimate

    def _expected(self, apart: Array, peers: Array) -> Array:
        """A line through the peers, read at the response's own intensity; NaN unless they surround it."""
        count = peers.sum(axis=1)
        weights = peers / np.maximum(count, 1)[:, None]
        leaning = weights * apart
        mean_x, mean_y = leaning.sum(axis=1), weights @ self._fresh
        spread = (leaning * apart).sum(axis=1) - mean_x**2
        slope = (leaning @ self._fresh - mean_x * mean_y) / (spread + 1e-12)
        scatter = weights @ self._fresh**2 - mean_y**2 - slope**2 * spread
        expected = mean_y - slope * mean_x
        sound = (
            (count >= 3) & (mean_x**2 <= 1.5 * spread + 1e-12) & (scatter <= (MAX_SCATTER * expected) ** 2)
        )
        return np.where(sound, expected, np.nan)

    def _estimate(self) -> float:
        _, seen, expected, count = map(sum, zip((0, 0, 0, 0), *self._recent, strict=True))
        return min(seen / expected, 1.0) if count >= MIN_RESPONSES else np.nan
