"""Saturation and oxygen consumption over a whole recording, around one bout of stimulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from .. import nirs
from ..nirs import Haemoglobin, Perfusion
from .tape import Array

Bout = tuple[float, float]
PAUSE_S = 2.0


def longest_bout(pulses_s: Array) -> Bout | None:
    """The first and the last time of the longest stretch of pulses without a pause."""
    bouts = np.split(pulses_s, np.flatnonzero(np.diff(pulses_s) > PAUSE_S) + 1)
    return max(((b[0], b[-1]) for b in bouts if len(b)), key=lambda bout: bout[1] - bout[0], default=None)


@dataclass(frozen=True)
class NirsStudy:
    points: Haemoglobin
    bout_s: Bout | None
    perfusion: Perfusion | None
    vcon: Array

    def result(self) -> dict[str, Any]:
        saturation, t_s = self.points.saturation, self.points.t_s
        during = self.vcon[(t_s >= self.bout_s[0]) & (t_s <= self.bout_s[1])] if self.bout_s else self.vcon
        during = during[np.isfinite(during)]
        return {
            "saturation": {
                "first": saturation[np.isfinite(saturation)][0],
                "lowest": np.nanmin(saturation),
                "lowest_at_s": t_s[np.nanargmin(saturation)],
                "last": saturation[np.isfinite(saturation)][-1],
            },
            "stimulation_s": self.bout_s,
            "perfusion": self.perfusion and self.perfusion.model_dump(),
            "vcon": {"largest": during.max(), "mean": during.mean()} if len(during) else None,
        }

    def columns(self) -> dict[str, Array]:
        points = self.points
        amounts = {"oxy": points.oxy, "deoxy": points.total - points.oxy, "total": points.total}
        return {"t_s": points.t_s, **amounts, "saturation": points.saturation, "vcon": self.vcon}


def study_nirs(points: Haemoglobin, bout_s: Bout | None, perfusion: Perfusion | None) -> NirsStudy:
    """Without `perfusion`, it is fitted on the recovery after the bout."""
    if bout_s and not points.t_s[0] < bout_s[0] < min(bout_s[1], points.t_s[-1]):
        raise InputError(
            f"The stimulation must start after {points.t_s[0]:.4g} s and before {points.t_s[-1]:.4g} s, "
            "and stop later."
        )
    perfusion = perfusion or (bout_s and nirs.fit_perfusion(points, *bout_s))
    if not perfusion:
        return NirsStudy(points, None, None, np.full(len(points.t_s), np.nan))
    start_s = bout_s[0] if bout_s else points.t_s[0] + nirs.REST_S
    vcon = nirs.consumption(points, perfusion, nirs.resting_saturation(points, start_s), start_s)
    return NirsStudy(points, bout_s, perfusion, vcon)
