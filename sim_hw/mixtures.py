"""The test signals of Kamikawa, Wakuya and Saitou (Saga University, 2008): three mixed trains of pulses."""

import numpy as np
from numpy.typing import NDArray

MIXING = np.array([[0.8, 0.6, 0.3], [0.4, 0.9, 0.5], [0.2, 0.5, 0.8]])
WIDTH_RATIOS = tuple(np.arange(1.5, 5.01, 0.25).tolist())
_WIDTHS_AND_PERIODS = ((1.0, 30), (2.0, 70), (3.0, 100))


def pulse_trains(
    width_ratio: float = 4.25, periodic: bool = True, samples: int = 10_000, seed: int = 0
) -> NDArray[np.float64]:
    """A row per source; `MIXING @` them is what the electrodes see.

    A pulse is a difference of Gaussians, one period long. Random trains rest for up to another period after each.
    """
    rng = np.random.default_rng(seed)
    trains = []
    for width, period in _WIDTHS_AND_PERIODS:
        x = np.arange(period) - period // 2
        pulse = np.exp(-(x**2) / (2 * width**2)) - 0.3 * np.exp(-(x**2) / (2 * (width_ratio * width) ** 2))
        rests = rng.integers(0, 1 if periodic else period + 1, samples // period + 1)
        trains.append(np.concatenate([np.pad(pulse, (0, rest)) for rest in rests])[:samples])
    return np.array(trains)
