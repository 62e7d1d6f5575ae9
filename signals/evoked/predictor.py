"""A fitted model at work, while the muscle is stimulated as it was in the test."""

from collections import deque

import numpy as np

from ..nirs import REST_S, Haemoglobin, consumption
from .indices import SETTLE_S
from .model import Fit, Oxygen, blend
from .monitor import HOP_S, RESTED_S, Report
from .tape import Array

SAME_INTENSITY = 0.02
NEW_BOUT_S = 120.0
"""After a shorter pause the saturation has not recovered, so the earlier resting value stands."""


class Predictor:
    def __init__(self, fit: Fit, row: int, channel: int, level: float) -> None:
        self._fit, self._row, self._channel, self._level = fit, row, channel, level
        self._peak = self._began_s = self._steady_s = np.nan
        self._last_s = -np.inf

    def feed(self, t_s: float, report: Report) -> list[float]:
        """Eq. 3-7, eq. 3-8, NT1, and the time since stimulation began."""
        levels, own = report.levels, report.indices.of(self._row)
        if levels is not None and not levels[self._channel]:
            self._began_s = np.nan
        elif np.isnan(self._began_s):
            self._began_s = t_s - HOP_S / 2
        alone = levels is not None and np.count_nonzero(levels) == 1
        if levels is None or not alone or abs(levels[self._channel] / self._level - 1) > SAME_INTENSITY:
            self._steady_s = np.nan
        elif np.isnan(self._steady_s):
            self._steady_s = t_s
        if not t_s - self._steady_s >= SETTLE_S - HOP_S / 2:
            return [np.nan] * 4
        self._peak = np.fmax(self._peak if t_s - self._last_s < RESTED_S else np.nan, own.amplitude)
        self._last_s = t_s
        found = self._fit.from_m_waves(np.array(own.amplitude / self._peak), own.terms / self._peak)
        return [
            *(float(found.get(name, np.nan)) for name in ("eq_3_7", "eq_3_8", "nt1")),
            t_s - self._began_s,
        ]


class OxygenMeter:
    """vcon, NT2 and NT. NIRS points come 2 s late, so pulses and NT1 are kept until they do."""

    def __init__(self, oxygen: Oxygen | None) -> None:
        self._oxygen = oxygen
        self._resting: deque[tuple[float, float]] = deque(maxlen=100)
        self._m_waves: deque[tuple[float, float, float]] = deque(maxlen=40)
        self._rest, self._start_s, self._pulsed_s, self._peak = np.nan, np.inf, -np.inf, 0.0

    def pulsed(self, t_s: float) -> None:
        if t_s - self._pulsed_s > NEW_BOUT_S:
            self._start_s = t_s
        if t_s - self._pulsed_s > RESTED_S:
            self._peak = 0.0
        self._pulsed_s = t_s

    def m_waves(self, t_s: float, nt1: float, elapsed_s: float) -> None:
        self._m_waves.append((t_s, nt1, elapsed_s))

    def feed(self, points: Haemoglobin) -> Array:
        """Rows of saturation, vcon, NT2 and NT."""
        return np.array([self._point(Haemoglobin(*column)) for column in np.array(points).T]).reshape(-1, 4).T

    def _point(self, point: Haemoglobin) -> tuple[float, ...]:
        t_s, saturation = float(point.t_s), float(point.saturation)
        resting = t_s < self._start_s or t_s - self._pulsed_s > NEW_BOUT_S
        if resting and np.isfinite(saturation):
            self._resting.append((t_s, saturation))
            self._rest = float(np.mean([value for at_s, value in self._resting if at_s > t_s - REST_S]))
        if self._oxygen is None:
            return saturation, np.nan, np.nan, np.nan
        vcon = float(
            consumption(point, self._oxygen.perfusion, self._rest, np.inf if resting else self._start_s)
        )
        at_s, nt1, elapsed_s = min(self._m_waves, key=lambda m: abs(m[0] - t_s), default=(np.inf,) * 3)
        # The M-wave estimator gives an elapsed time only under the test's own stimulation.
        if abs(at_s - t_s) > HOP_S or np.isnan(elapsed_s):
            return saturation, vcon, np.nan, np.nan
        self._peak = float(np.fmax(self._peak, vcon))
        nt2 = self._oxygen.torque(np.array(vcon / self._peak if self._peak else np.nan))
        return (
            saturation,
            vcon,
            float(nt2),
            float(blend(np.array(elapsed_s), np.array(nt1), nt2, self._oxygen.blend_s)),
        )
