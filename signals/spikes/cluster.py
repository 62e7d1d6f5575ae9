"""Groups of like waveforms, without being told how many.

Ward's hierarchical clustering on Euclidean distance proposes too many groups. Neighbours are then joined
unless the spikes thin out between them. A pseudo-F statistic over all groups would not do: in noise it
prefers two, as Watanabe et al. found.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from ..windows import Array
from .waveforms import Cutter

FEWEST_SPIKES = 8
_MOST_GROUPS = 40
_FEATURES = 10
_VALLEY_Z = 2.5
_SAME_SHAPE, _SAME_IF_ALIASED = 0.02, 0.15
"""Of the energy: groups that differ by less are one, however clean the signal."""
_FAR_APART = 5.0
"""In standard deviations: groups too small to show a valley stay apart if this far from each other."""


@dataclass(frozen=True, eq=False)
class _Group:
    times: Array
    shape: Array


def group(cutter: Cutter, times: Array) -> list[Array]:
    """The times of each group's spikes, lined up within the group. Strays are left out."""
    if len(times) < FEWEST_SPIKES:
        return []
    # The envelope's peak wanders in noise, so the first groups serve only to line the spikes up.
    rough = _propose(cutter, times, 3)
    times = np.concatenate([cutter.align(part, part) for part in rough])
    count = int(np.clip(len(times) // FEWEST_SPIKES, 3, _MOST_GROUPS))
    groups = [_lined_up(cutter, part) for part in _propose(cutter, times, count) if len(part) >= 3]
    distances: dict[tuple[_Group, _Group], float] = {}
    while True:
        for pair in combinations(groups, 2):
            if pair not in distances:
                distances[pair] = _distance(*pair)
        a, b = min(combinations(groups, 2), key=distances.__getitem__, default=(None, None))
        if a is None or b is None or distances[a, b] == np.inf:
            return [g.times for g in groups if len(g.times) >= FEWEST_SPIKES]
        distances[a, b] = np.inf
        if (joined := _join(cutter, a, b)) is not None:
            groups = [*(g for g in groups if g is not a and g is not b), joined]


def _propose(cutter: Cutter, times: Array, count: int) -> list[Array]:
    waveforms = cutter.cut(times).reshape(len(times), -1)
    waveforms -= waveforms.mean(axis=0)
    axes = np.linalg.eigh(waveforms.T @ waveforms)[1][:, -_FEATURES:]
    labels = fcluster(linkage(waveforms @ axes, "ward"), count, "maxclust")
    return [times[labels == label] for label in np.unique(labels)]


def _lined_up(cutter: Cutter, times: Array) -> _Group:
    times = cutter.align(times, times)
    return _Group(times, cutter.typical(times))


def _distance(a: _Group, b: _Group) -> float:
    """The share of the two shapes' energy in which they differ at the best lag; infinite if plainly unlike."""
    overlap = np.sum([np.correlate(x, y, "same") for x, y in zip(a.shape, b.shape, strict=True)], axis=0)
    share = 1 - 2 * float(overlap.max()) / float(np.sum(a.shape**2) + np.sum(b.shape**2))
    return share if share < 0.35 else np.inf


def _join(cutter: Cutter, a: _Group, b: _Group) -> _Group | None:
    if len(a.times) < len(b.times):
        a, b = b, a
    both = np.concatenate((a.times, cutter.align(b.times, a.times)))
    both = cutter.align(both, both)
    waveforms = cutter.cut(both).reshape(len(both), -1)
    first, second = np.split(waveforms, [len(a.times)])
    centre, other = np.median(first, axis=0), np.median(second, axis=0)
    alike = _SAME_IF_ALIASED if _parted_by_sampling(both, len(first)) else _SAME_SHAPE
    if np.sum((other - centre) ** 2) > alike * centre @ centre and _apart(
        first @ (other - centre), second @ (other - centre)
    ):
        return None
    return _Group(both, cutter.typical(both))


def _parted_by_sampling(times: Array, first: int) -> bool:
    """A barely sampled spike looks different according to where between two samples it falls."""
    phases = np.exp(2j * np.pi * times)
    return bool(
        abs(phases.mean()) < 0.3 and min(abs(phases[:first].mean()), abs(phases[first:].mean())) > 0.4
    )


def _apart(along_a: Array, along_b: Array) -> bool:
    """The spikes' places on the line through the two groups' centres."""
    low, high = np.median(along_a), np.median(along_b)
    spread = 1.4826 * (np.median(np.abs(along_a - low)) + np.median(np.abs(along_b - high))) / 2
    # The line was chosen by the same spikes, which flatters a small group.
    if high - low > _FAR_APART * spread * (1 + 3 / min(len(along_a), len(along_b))):
        return True
    along = np.concatenate((along_a, along_b))
    counts = np.sum(np.abs(along[:, None] - np.linspace(low, high, 9)) <= (high - low) / 5, axis=0)
    crest, valley = min(counts[:2].max(), counts[-2:].max()), counts[2:-2].min()
    return bool(crest - valley > _VALLEY_Z * np.sqrt(crest + valley))
