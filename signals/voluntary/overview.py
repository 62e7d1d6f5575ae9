"""Means of the indices over at most a few thousand stretches of time, and the summary made from them."""

import math
from typing import Any

import numpy as np

from ..quality import Flag
from ..windows import Array
from .indices import Indices

MAX_BINS = 2000
ENDS_S = 10.0
"""The summary compares this much of the start and of the end, or thirds of a short signal."""
_OF_ALL_WINDOWS = (
    "g1", "l1_arv", "l1_mpf", "lambda1", "lambda2", "arv_max", "mpf_min", "speed", "cv", "cv_r", "dd",
)  # fmt: skip
"""Rows that are averaged as they are, without regard to one channel's flags."""


class Overview:
    """Flagged windows count only towards the flags' own shares of time.

    Frequencies are weighted by power, as in a spectrum averaged over the stretch, so that the pauses
    between bursts do not move them.
    """

    def __init__(self, windows: int, indices: Indices) -> None:
        self._indices = indices
        self._per_bin = math.ceil((windows + 1) / MAX_BINS)
        self._bins = windows // self._per_bin + 1
        self._sums: dict[str, Array] = {}
        self._weights: dict[str, Array] = {}
        self.windows = 0

    def add(self, t_s: Array, table: Array, spectrum: Array | None, force: Array | None) -> None:
        rows = self._indices.rows
        flags = table[rows["flags"]].astype(int)
        names = ("arv", "rms", "mpf", "mdf", "in_band")
        series = dict(zip(names, self._indices.usable(table, *names), strict=True))
        power = series["rms"] ** 2
        weights = {"mpf": power * series["in_band"], "mdf": power * series["in_band"], "in_band": power}
        series |= {str(flag.name).lower(): 1.0 * (flags & flag.value > 0) for flag in Flag}
        series |= {name: table[rows[name]] for name in _OF_ALL_WINDOWS if name in rows}
        series |= {"t_s": t_s[None], "g1_positive": np.heaviside(series["g1"], 0)}
        series |= {name: x for name, x in (("spectrum", spectrum), ("force", force)) if x is not None}
        bins, starts = np.unique((self.windows + np.arange(len(t_s))) // self._per_bin, return_index=True)
        self.windows += len(t_s)
        for name, values in series.items():
            weight = np.where(np.isfinite(values), weights.get(name, 1.0), 0.0)
            for store, terms in ((self._sums, np.nan_to_num(values) * weight), (self._weights, weight)):
                if name not in store:
                    store[name] = np.zeros((len(values), self._bins))
                store[name][:, bins] += np.add.reduceat(terms, starts, axis=1)

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def series(self, name: str) -> Array:
        """Shaped (rows, stretches)."""
        used = math.ceil(self.windows / self._per_bin)
        return _ratio(self._sums[name][:, :used], self._weights[name][:, :used])

    def overall(self, name: str, first_s: float = -math.inf, last_s: float = math.inf) -> Array:
        t_s = self.series("t_s")[0]
        inside = np.flatnonzero((t_s >= first_s) & (t_s <= last_s))
        return _ratio(self._sums[name][:, inside].sum(axis=1), self._weights[name][:, inside].sum(axis=1))

    def slope_per_min(self, name: str) -> Array:
        """By weighted least squares. Scraps between flagged stretches give none."""
        values, t_min = np.nan_to_num(self.series(name)), self.series("t_s") / 60
        weights = self._weights[name][:, : values.shape[1]]
        t_min = t_min - _ratio((weights * t_min).sum(axis=1), weights.sum(axis=1))[:, None]
        slope = _ratio((weights * t_min * values).sum(axis=1), (weights * t_min**2).sum(axis=1))
        enough = self._weights["arv"].sum(axis=1) >= max(0.1 * self.windows, 50)
        return np.where(enough, slope, np.nan)

    def summary(self, labels: list[str], units: list[str]) -> dict[str, Any]:
        t_s = self.series("t_s")[0]
        span_s = min(ENDS_S, (t_s[-1] - t_s[0]) / 3)
        ends = {"start": (t_s[0], t_s[0] + span_s), "end": (t_s[-1] - span_s, t_s[-1])}
        columns = {"mpf_slope_hz_min": self.slope_per_min("mpf")}
        for name, unit in (("arv", ""), ("rms", ""), ("mpf", "_hz"), ("mdf", "_hz")):
            columns[name + unit] = self.overall(name)
            columns |= {f"{name}_{end}{unit}": self.overall(name, *span) for end, span in ends.items()}
        shares = {name: self.overall(name) for name in (str(flag.name).lower() for flag in Flag)}
        result = {
            "windows": self.windows,
            "ends_s": span_s,
            "channels": [
                {"name": label, "unit": unit}
                | {key: float(values[row]) for key, values in columns.items()}
                | {"flagged": {name: float(share[row]) for name, share in shares.items() if share[row]}}
                for row, (label, unit) in enumerate(zip(labels, units, strict=True))
            ],
            "g1_mean": float(self.overall("g1")[0]),
            "g1_positive_share": float(self.overall("g1_positive")[0]),
        }
        if "speed" in self:
            result["speed_m_s"] = float(_medians(self.series("speed"))[0])
            result["cv_m_s"], result["cv_r"] = _medians(self.series("cv")), _medians(self.series("cv_r"))
            result["cv_share"] = self._weights["cv"].sum(axis=1) / self.windows
        return result


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)


def _medians(rows: Array) -> Array:
    return np.array([np.median(row[known]) if (known := np.isfinite(row)).any() else np.nan for row in rows])
