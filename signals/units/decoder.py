"""Runs learned motor-unit filters on a file or a stream."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from .conditioning import Conditioner
from .decoding import NO_DISCHARGES, Discharges
from .filters import UnitFilters

REFRACTORY_S = 0.02
_ARTEFACT = 4.0
"""A peak of this many typical discharges is movement or a stimulus."""


class UnitDecoder:
    """The result does not depend on how the signal is cut into blocks."""

    def __init__(self, filters: UnitFilters) -> None:
        units = filters.units
        self._conditioner = Conditioner(filters.rate_hz, filters.low_hz, filters.high_hz, filters.step)
        self._rate_hz = filters.rate_hz / filters.step
        self._weights = np.array([unit.weights for unit in units])
        self._thresholds = np.array([unit.threshold for unit in units])[:, None]
        self._delays_s = np.array([unit.delay_s for unit in units])
        self._reach = max(round(REFRACTORY_S * self._rate_hz), 1)
        self._inputs = np.zeros((len(filters.channels), len(units[0].weights) - 1 if units else 0))
        self._outputs = np.zeros((len(units), 2 * self._reach))
        self._count = 0
        self.latency_s = (self._reach + 1) / self._rate_hz + float(self._delays_s.max(initial=0))

    def feed(self, block: NDArray[np.floating]) -> Discharges:
        fresh = self._conditioner.feed(block)
        count, reach = fresh.shape[1], self._reach
        if not count or not len(self._weights):
            return NO_DISCHARGES
        inputs = np.hstack((self._inputs, fresh))
        output = sum(self._weights[:, k] @ inputs[:, k : k + count] for k in range(self._weights.shape[1]))
        outputs = np.hstack((self._outputs, output))
        judged = outputs[:, reach:-reach]
        highest = maximum_filter1d(outputs, 2 * reach + 1, axis=1)[:, reach:-reach]
        at, unit = np.nonzero(((judged == highest) & (judged > self._thresholds) & (judged < _ARTEFACT)).T)
        t_s = (self._count - reach + at) / self._rate_hz - self._delays_s[unit]
        self._inputs, self._outputs = inputs[:, count:], outputs[:, count:]
        self._count += count
        return Discharges(t_s, unit, judged[unit, at])
