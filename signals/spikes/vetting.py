"""Which groups of waveforms are units. A group is its spikes' times, in samples."""

from itertools import combinations

import numpy as np

from ..units.trains import common
from ..windows import Array
from .waveforms import Cutter


def vet(groups: list[Array], white: Cutter, trace: Cutter, threshold: float, samples: float) -> list[Array]:
    """`white` cuts the whitened signal and `trace` the one as recorded; the groups were found in `samples`."""

    def energy(times: Array) -> float:
        return float(np.sum(white.typical(times) ** 2))

    units: list[Array] = []
    glitch_energy = 0.0
    for times in sorted(groups, key=len, reverse=True):
        if _is_glitch(times, trace):
            glitch_energy = glitch_energy or energy(times)
        elif (
            energy(times) > glitch_energy
            and _stands_out(times, white, threshold)
            and not _is_overlap(times, units, white, samples)
        ):
            units.append(times)
    units.sort(key=energy, reverse=True)
    return [times for index, times in enumerate(units) if not _is_echo(times, units[:index], white.period)]


def _misfit(waveforms: Array, shape: Array | float) -> float:
    return float(np.median(np.square(waveforms - shape).sum(axis=(1, 2))))


def _stands_out(times: Array, cutter: Cutter, threshold: float) -> bool:
    """Noise that crosses the threshold makes groups too, but they huddle just above it, or have no one shape."""
    shape = cutter.typical(times)
    energy = float(np.sum(shape**2))
    # The background where this group fires, which in a burst is far above that of the whole recording.
    beside = cutter.cut(np.concatenate([times + k * cutter.period for k in (-14, -10, -6, 10, 14)]))
    noise = 1.4826 * float(np.median(np.abs(np.tensordot(beside, shape))))
    scatter = _misfit(cutter.cut(times), shape)
    return energy > (threshold + 0.5) * noise and scatter < 2 * _misfit(beside, 0) + 0.6 * energy


def _is_glitch(times: Array, cutter: Cutter) -> bool:
    """A lone sample is the recorder's doing, or the tail of spiky noise."""
    offsets, near = np.arange(-4.0, 5), np.round(times)
    around = cutter.cut(near, offsets)
    heights = np.abs(around - np.median(around, axis=2, keepdims=True)).max(axis=1)
    shape = cutter.typical(near + offsets[heights.argmax(axis=1)], offsets)
    energy = np.square(shape - np.median(shape, axis=1, keepdims=True))
    return bool(energy.max() > 0.9 * energy.sum())


def _is_overlap(times: Array, units: list[Array], cutter: Cutter, samples: float) -> bool:
    """Two busy units that meet by chance leave a small group, which looks like their sum."""
    target = cutter.typical(times)
    allowed = 0.08 * np.sum(target**2) + 2 * _misfit(cutter.cut(times), target) / len(times)
    lags = cutter.period * np.linspace(-2, 2, 121)
    for a, b in combinations(units, 2):
        if len(times) < 5 * len(a) * len(b) * cutter.period / samples + 5:
            rests = (target - cutter.lagged(a, lags)).reshape(len(lags), -1)
            seconds = cutter.lagged(b, lags).reshape(len(lags), -1)
            misfits = np.sum(rests**2, axis=1)[:, None] - 2 * rests @ seconds.T + np.sum(seconds**2, axis=1)
            if misfits.min() < allowed:
                return True
    return False


def _is_echo(times: Array, larger: list[Array], period: float) -> bool:
    """A late phase of larger spikes follows them at a fixed lag."""
    shares = [common(np.sort(times), np.sort(own), period / 2, 20 * period) / len(times) for own in larger]
    return sum(share for share in shares if share > 0.2) > 0.5
