"""Figures of each channel of a file, taken in one pass and in bounded memory."""

from dataclasses import dataclass

import numpy as np

from .channels import BLOCK_VALUES, Channel, SignalFile, read_blocks


@dataclass(frozen=True)
class Description:
    name: str
    rate_hz: float | None
    unit: str
    samples: int
    """Those that have a value."""
    missing: int
    sd: float
    mean: float
    min: float
    max: float


def describe(file: SignalFile) -> list[Description]:
    tables: dict[tuple[int, int], list[int]] = {}
    for index, channel in enumerate(file.channels):
        tables.setdefault((id(channel.reader), channel.samples), []).append(index)
    found: dict[int, Description] = {}
    for own in tables.values():
        found.update(zip(own, _describe([file.channels[index] for index in own]), strict=True))
    return [found[index] for index in range(len(file.channels))]


@np.errstate(over="ignore", invalid="ignore")
def _describe(channels: list[Channel]) -> list[Description]:
    """Blocks merge as in Chan, Golub and LeVeque (1983), so a large offset costs no precision."""
    count, mean, squares = np.zeros((3, len(channels)))
    low, high = np.full((2, len(channels)), np.nan)
    for block in read_blocks(channels, channels[0].samples, BLOCK_VALUES // len(channels)):
        present = np.isfinite(block)
        block[~present] = np.nan
        added = present.sum(axis=1)
        own_mean = block.sum(axis=1, where=present) / np.maximum(added, 1)
        shift, share = own_mean - mean, added / np.maximum(count + added, 1)
        squares += np.square(block - own_mean[:, None]).sum(axis=1, where=present) + shift**2 * count * share
        mean += shift * share
        count += added
        low, high = np.fmin(low, np.fmin.reduce(block, axis=1)), np.fmax(high, np.fmax.reduce(block, axis=1))
    figures = np.where(count > 0, (np.sqrt(squares / count), mean, low, high), np.nan).T.tolist()
    return [
        Description(c.name, c.rate_hz, c.unit, int(n), c.samples - int(n), *own)
        for c, n, own in zip(channels, count, figures, strict=True)
    ]
