"""Independent components of an instantaneous mixture."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import kurtosis, skew

from ...protocol.errors import InputError
from ..windows import Array
from .screening import flat_channels, rank

Method = Literal["fastica", "jutten-herault"]

MAX_CHANNELS = 256
_MOST_VALUES = 3_000_000
_SAMPLES_PER_CHANNEL, _FEWEST_SAMPLES = 20, 100
MAX_JUTTEN_HERAULT = 16
_GAUSSIAN_LOG_COSH = 0.3745672075
_PAPER_SIZE = 0.25
"""The fourth root of the published mixtures' fourth moment."""


@dataclass(frozen=True)
class Separation:
    """Sources have unit variance, point their longer tail upwards, and come strongest first."""

    mean: Array
    unmixing: Array
    """A row per source, a column per channel."""
    mixing: Array
    excess_kurtosis: Array
    converged: bool
    gaussian: int
    """How many sources cannot be told from Gaussian noise. Two or more such cannot be separated."""

    def sources(self, samples: Array) -> Array:
        return self.unmixing @ (samples - self.mean[:, None])


def thinned(blocks: Iterable[Array], channels: int, samples: int) -> Array:
    """A seeded random share of a long signal's columns: their order means nothing to ICA."""
    _check_width(channels)
    share = max(_MOST_VALUES // channels, 2 * _SAMPLES_PER_CHANNEL * channels) / samples
    rng = np.random.default_rng(0)
    return np.hstack([block[:, rng.random(block.shape[1]) < share] for block in blocks])


def separate(samples: Array, method: Method = "fastica", sources: int | None = None) -> Separation:
    """Columns with a missing value are left out. The same input always gives the same result."""
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    count = len(samples) if sources is None else sources
    _check(samples, count)
    if method == "jutten-herault" and count > MAX_JUTTEN_HERAULT:
        raise InputError(f"Jutten-Hérault learning takes at most {MAX_JUTTEN_HERAULT} sources: use fastica.")
    mean = samples.mean(axis=1)
    deviation = np.where(np.ptp(samples, axis=1) > 0, samples.std(axis=1), np.inf)
    scaled = (samples - mean[:, None]) / deviation[:, None]
    reduction = np.eye(count)
    if count < len(samples):
        reduction = np.linalg.eigh(scaled @ scaled.T)[1][:, : -count - 1 : -1].T
    unmixing, converged = (_fastica if method == "fastica" else jutten_herault)(reduction @ scaled)
    unmixing = unmixing @ reduction
    found = unmixing @ scaled
    gain = np.where(skew(found, axis=1) < 0, -1, 1) / found.std(axis=1)
    found *= gain[:, None]
    mixing = np.linalg.lstsq(found.T, scaled.T)[0].T
    order = np.argsort(-np.square(mixing).sum(axis=0), kind="stable")
    excess = kurtosis(found, axis=1)
    # Jarque and Bera's statistic. The search for non-Gaussian directions lifts it by some for each channel.
    statistic = found.shape[1] * (skew(found, axis=1) ** 2 / 6 + excess**2 / 24)
    return Separation(
        mean,
        (gain[:, None] * unmixing / deviation)[order],
        (samples.std(axis=1)[:, None] * mixing)[:, order],
        excess[order],
        converged,
        int(np.sum(statistic < 20 + 4 * count)),
    )


def _check_width(channels: int) -> None:
    if not 2 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"ICA needs 2 to {MAX_CHANNELS} channels, and the signal has {channels}: check --channel and --key."
        )


def _check(samples: Array, sources: int) -> None:
    channels, length = samples.shape
    _check_width(channels)
    if not 1 <= sources <= channels:
        raise InputError(f"--sources must be from 1 to the number of channels, {channels}.")
    if length < (least := max(_FEWEST_SAMPLES, _SAMPLES_PER_CHANNEL * channels)):
        raise InputError(
            f"The signal is too short: it has {length} complete samples, and ICA of {channels} channels needs "
            f"at least {least}. Use a longer recording or fewer channels."
        )
    if (independent := rank(samples)) < sources:
        flat = flat_channels(samples)
        cause = f"channel {flat[0]} is constant" if len(flat) else "some are copies or sums of others"
        mend = f"Leave channels out with --channel, or give --sources {independent}"
        raise InputError(
            f"The signal is rank-deficient: its {channels} channels have rank {independent}, since {cause}. "
            + (f"{mend}." if independent > 1 else "There is nothing to separate.")
        )


def _fastica(centred: Array) -> tuple[Array, bool]:
    """The least Gaussian result of several starts, since one can end on a saddle."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    count, steps = len(centred), 400
    variances, directions = np.linalg.eigh(centred @ centred.T / centred.shape[1])
    whitening = (directions / np.sqrt(variances)).T
    white = whitening @ centred
    results = []
    for seed in range(int(np.clip(2e6 // centred.size, 1, 5))):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = FastICA(whiten=False, max_iter=steps, tol=1e-7 if count <= 8 else 1e-4, random_state=seed)  # pyright: ignore[reportArgumentType]
            found = np.asarray(fit.fit_transform(white.T))
        log_cosh = np.logaddexp(found, -found).mean(axis=0) - np.log(2)
        results.append((np.square(log_cosh - _GAUSSIAN_LOG_COSH).sum(), fit.components_, fit.n_iter_ < steps))
    _, rotation, converged = max(results, key=lambda result: result[0])
    return rotation @ whitening, converged


def jutten_herault(centred: Array, seed: int = 0) -> tuple[Array, bool]:
    """Kamikawa et al.'s rule for y = W x: Δw_ij = −η Σ y_i³ y_j off the diagonal, and Δw_ii = η on it.

    As there, weights start at random within ±0.5 and get 10,000 updates. The paper gives no η, but both of its
    results have a diagonal that has grown by about 1, which implies 1e-4. The rule depends on the signal's
    size and length, so these are first brought to the paper's.
    """
    count = len(centred)
    scale = _PAPER_SIZE / np.mean(centred**4) ** 0.25
    inputs = scale * centred[:, :: -(-centred.shape[1] // 20_000)]
    weights = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, count))
    change = weights
    for _ in range(10_000):
        outputs = weights @ inputs
        # The limit never binds on the paper's signals; it keeps spikier ones from diverging.
        change = np.clip(-(outputs * outputs * outputs) @ outputs.T / inputs.shape[1], -0.05, 0.05)
        np.fill_diagonal(change, 1e-4)
        weights += change
    return scale * weights, bool(np.abs(change).max() < 1e-3)


def rho(unmixing: Array, mixing: Array) -> Array:
    """Per true source, the cosine between its row of the mixing matrix's inverse and the row found for it."""
    found, true = (
        rows / np.linalg.norm(rows, axis=1)[:, None] for rows in (unmixing, np.linalg.pinv(mixing))
    )
    cosines = np.abs(true @ found.T)
    return cosines[linear_sum_assignment(cosines, maximize=True)]
