"""Motor units from array EMG: rounds of search, each on what the units found so far leave unexplained."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.signal import find_peaks

from ...protocol.errors import InputError
from ..windows import Array
from .conditioning import Conditioner
from .decoder import REFRACTORY_S
from .filters import UnitFilter, UnitFilters
from .screening import rank, require_length
from .search import Floats, Rows, Train, Whitened, best_lag, evidence, grow, settle, whiten
from .trains import common, firing

BAND_HZ = (20.0, 500.0)
MIN_SILHOUETTE = 0.88
ROUNDS = 8
MIN_S = 3.0
MIN_RATE_HZ = 500.0
MAX_CHANNELS = 512

_WEIGHTS = 1024
_SAMPLES_PER_WEIGHT = 12
_DELAYS = (4, 32)
_SEEDS = 64
_GROWTH = (3, 5, 8, 12, 18, 27, 40)
_FEWEST_DISCHARGES = 10
_MIN_EVIDENCE = 1.1
_STEADY_CV, _STEADY_EVIDENCE = 0.25, 0.85
"""Noise has far fewer ways to make a steady train than to make any."""
_SLOWEST_HZ = 2.5
"""Slower trains are the heart's, or the chance meetings of two units."""
_IRREGULAR_CV = 0.4
_SURE_SILHOUETTE, _SURE_DISCHARGES = 0.93, 30
"""What an irregular train needs."""
_DUPLICATE_SHARE = 0.3
_WAVEFORM_S = 0.02
"""To each side."""


def most_samples(channels: int, rate_hz: float, band_hz: tuple[float, float]) -> int:
    """To learn on. With 1024 weights, each copy of the delayed signal then takes 400 MB."""
    return 100_000 * _decimation(rate_hz, band_hz) * 256 // max(channels, 256)


def _decimation(rate_hz: float, band_hz: tuple[float, float]) -> int:
    return max(int(rate_hz / (4 * band_hz[1])), 1)


def learn(
    samples: Array,
    rate_hz: float,
    channels: tuple[str, ...],
    channel_units: tuple[str, ...],
    band_hz: tuple[float, float] = BAND_HZ,
    min_silhouette: float = MIN_SILHOUETTE,
    rounds: int = ROUNDS,
    on_round: Callable[[], None] = lambda: None,
) -> UnitFilters:
    """The same input always gives the same filters, in the order of the units' first discharges."""
    check(len(samples), samples.shape[1], rate_hz, band_hz)
    step = _decimation(rate_hz, band_hz)
    high_hz = band_hz[1] if band_hz[1] < 0.45 * rate_hz else None
    filtered = Conditioner(rate_hz, band_hz[0], high_hz, step).feed(samples)
    if rank(filtered) < 2:
        raise InputError(
            "The signal is rank-deficient: its channels are constant or copies of one another, and separation "
            "needs an array. For a single channel, use fesd analyze spikes."
        )
    deviation = filtered.std(axis=1)
    gain = np.divide(1, deviation, out=np.zeros(len(deviation)), where=deviation > 0)
    emg = np.ascontiguousarray(filtered.T * gain, dtype=np.float32)
    weights = min(_WEIGHTS, len(emg) // _SAMPLES_PER_WEIGHT)
    delays = int(np.clip(round(weights / len(samples)), *_DELAYS))
    search = _Search(emg, rate_hz / step, delays, min_silhouette)
    idle = 0
    for index in range(rounds):
        idle = 0 if search.round(np.random.default_rng(index)) else idle + 1
        on_round()
        if idle == 2:
            break
    trains = sorted(search.trains, key=lambda train: train.at[0])
    return UnitFilters(
        channels=channels,
        channel_units=channel_units,
        rate_hz=rate_hz,
        low_hz=band_hz[0],
        high_hz=high_hz,
        step=step,
        units=tuple(search.filter_of(train, gain) for train in trains),
    )


def check(channels: int, samples: int, rate_hz: float, band_hz: tuple[float, float]) -> None:
    if not 2 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"Separating motor units needs 2 to {MAX_CHANNELS} channels, and the signal has {channels}. "
            + ("Use fesd analyze spikes." if channels < 2 else "Choose one array with --channel.")
        )
    if rate_hz < MIN_RATE_HZ:
        raise InputError(f"The rate is {rate_hz:g} Hz, but motor units need at least {MIN_RATE_HZ:g} Hz.")
    if not (0 < band_hz[0] < min(band_hz[1], 0.45 * rate_hz) and 100 <= band_hz[1] < math.inf):
        raise InputError(
            f"The band must start between 0 and {0.45 * rate_hz:g} Hz and end higher, at 100 Hz or more."
        )
    require_length(samples, rate_hz, MIN_S, "separating motor units")


class _Search:
    def __init__(self, emg: Floats, rate_hz: float, delays: int, min_silhouette: float) -> None:
        self._emg, self._rate_hz, self._delays, self._min_silhouette = emg, rate_hz, delays, min_silhouette
        self._refractory = round(REFRACTORY_S * rate_hz)
        self._space = whiten(emg, delays)
        self._residual: Whitened | None = self._space
        self.trains: list[Train] = []

    def round(self, rng: np.random.Generator) -> bool:
        """Whether it found a new unit."""
        residual = self._residual = self._residual or whiten(self._peeled(), self._delays)
        # Faint candidates get their chance: the best lag and the whole signal often lift them.
        promising = [t for t in self._candidates(residual, rng) if t.silhouette > self._min_silhouette - 0.12]
        found = self._distinct(promising, max)
        for _ in range(2):
            moved = [best_lag(self._space, train, self._delays) for train in found]
            found = settle(self._space, moved, 4, self._refractory)
        known = len(self.trains)
        self.trains = self._distinct([*self.trains, *filter(self._is_unit, found)], min)
        if len(self.trains) > known:
            self._residual = None
        return len(self.trains) > known

    def _candidates(self, space: Whitened, rng: np.random.Generator) -> list[Train]:
        peaks = find_peaks(space.energy, distance=max(self._refractory // 4, 1))[0]
        if not len(peaks):
            return []
        active = peaks[np.argsort(-space.energy[peaks], kind="stable")][: max(len(peaks) // 5, 1)]
        seeds = rng.choice(active, min(_SEEDS, len(active)), replace=False)
        fewest_expected = 4 * len(self._emg) / self._rate_hz
        counts = [count for count in _GROWTH if count <= max(fewest_expected, 8)]
        return settle(space, grow(space, seeds, counts, self._refractory), 4, self._refractory)

    def _is_unit(self, train: Train) -> bool:
        pattern = firing(train.at / self._rate_hz)
        steady = pattern.interval_cv <= _STEADY_CV and len(train.at) >= _SURE_DISCHARGES
        beyond_doubt = train.silhouette >= _SURE_SILHOUETTE and len(train.at) >= _SURE_DISCHARGES
        return (
            len(train.at) >= _FEWEST_DISCHARGES
            and train.silhouette >= self._min_silhouette
            and evidence(self._space, train) >= (_STEADY_EVIDENCE if steady else _MIN_EVIDENCE)
            and pattern.rate_hz >= _SLOWEST_HZ
            and (pattern.interval_cv <= _IRREGULAR_CV or beyond_doubt)
        )

    def _distinct(self, trains: Sequence[Train], size: Callable[[int, int], int]) -> list[Train]:
        """Of trains that share many discharges at some lag, the best separated."""
        kept: list[Train] = []
        tolerance_s = max(0.0005, 1 / self._rate_hz)
        for train in sorted(trains, key=lambda train: -train.silhouette):
            if all(
                common(train.at / self._rate_hz, other.at / self._rate_hz, tolerance_s)
                <= _DUPLICATE_SHARE * size(len(train.at), len(other.at))
                for other in kept
            ):
                kept.append(train)
        return kept

    def _windows(self, train: Train) -> Rows:
        """A row of sample numbers around each discharge."""
        reach = round(_WAVEFORM_S * self._rate_hz)
        return np.clip(train.at[:, None] + np.arange(-reach, self._delays + reach), 0, len(self._emg) - 1)

    def _peeled(self) -> Floats:
        residual = self._emg.copy()
        for train in self.trains:
            windows = self._windows(train)
            waveform = residual[windows].mean(axis=0)
            for window in windows:
                residual[window] -= waveform
        return residual

    def filter_of(self, train: Train, gain: Array) -> UnitFilter:
        weights = self._space.matrix @ self._space.rows[train.at].mean(axis=0) / train.height
        power = np.square(self._emg[self._windows(train)].mean(axis=0)).sum(axis=1)
        peak = int(power.argmax()) - round(_WAVEFORM_S * self._rate_hz)
        return UnitFilter(
            weights=(weights.reshape(self._delays, -1) * gain).tolist(),
            threshold=train.threshold / train.height,
            delay_s=(self._delays - 1 - peak) / self._rate_hz,
            silhouette=train.silhouette,
        )
