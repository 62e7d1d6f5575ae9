"""Fits force on a trial, and scores a saved model on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import model
from .model import FatigueModel, Fit
from .tape import Array
from .trial import Trial


@dataclass(frozen=True)
class ForceStudy:
    trial: Trial
    fit: Fit
    estimates: dict[str, Array]
    unseen: dict[str, Array]
    """By a model of another trial, as the daemon would have given them."""
    notes: list[str]

    def result(self) -> dict[str, Any]:
        trial, early = self.trial, model.early_warning(self.trial)
        return {
            "duration_s": trial.stop_s - trial.start_s,
            "peak_force": trial.peak_force,
            "fi": float(trial.fi[np.isfinite(trial.fi)][-1]),
            "fi_2nd_warning": early and {"t_s": early[0], "fi": early[1]},
            "rmse_pct": model.errors(trial, self.estimates),
            "unseen_rmse_pct": model.errors(trial, self.unseen) if self.unseen else None,
            "fit": self.fit.model_dump(),
        }

    def columns(self) -> dict[str, Array]:
        trial = self.trial
        measured = {"force": trial.force, "fi": trial.fi, "fi_2nd": trial.fi_2nd}
        return measured | self.estimates | {f"unseen_{name}": values for name, values in self.unseen.items()}


def study_force(trial: Trial, earlier: FatigueModel | None) -> ForceStudy:
    fit, notes = model.fit(trial)
    unseen = model.estimate(earlier.fit, trial, live=True) if earlier else {}
    return ForceStudy(trial, fit, model.estimate(fit, trial, live=False), unseen, notes)
