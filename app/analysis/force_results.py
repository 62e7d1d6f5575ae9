"""A study of force: its measured points, its saved model and its printed table."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.rig.tables import Rig
from ...protocol.errors import InputError
from ...records.files import Signals
from ...records.table import replacing
from ...signals.evoked import model
from ...signals.evoked.force_study import ForceStudy
from ...signals.evoked.model import FatigueModel
from ...signals.evoked.tape import Array
from ...signals.evoked.trial import Means
from ..terminal.output import out


def force_points(force: Signals) -> Array:
    means = Means(force.rate_hz, force.start_s)
    return np.array([point for block in force.blocks() for point in means.feed(block)])


def save(path: Path, found: ForceStudy, rig: Rig | None, channel: int, emg: str) -> None:
    """An earlier model stays, with a number in its name."""
    if rig is None:
        raise InputError(
            "A model for live use needs the rig's settings, so --save needs a recording of fesd's."
        )
    own = rig.channels[channel]
    saved = FatigueModel(
        version=model.VERSION,
        channel=own.name,
        emg=emg,
        intensity=round(found.trial.level * own.max_intensity, 4),
        unit=own.unit,
        pulse_rate_hz=rig.pulse_rate_hz,
        intervals_ms=tuple(sorted(set(rig.probe.intervals_ms))) if rig.probe else (),
        fit=found.fit,
        rmse_pct=model.errors(found.trial, found.estimates),
    )
    with replacing(path) as draft:
        draft.write_text(saved.model_dump_json(indent=2) + "\n", "utf-8")
        if path.is_file():
            names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
            next(name for name in names if not name.exists()).write_bytes(path.read_bytes())


def show(result: dict[str, Any]) -> None:
    out.print(
        f"Over {result['duration_s']:.0f} s force fell from {result['peak_force']:.4g} by {100 * result['fi']:.0f} %."
    )
    if early := result["fi_2nd_warning"]:
        out.print(
            f"FI_2nd reached {model.EARLY_FI_2ND:g} at {early['t_s']:.0f} s, when FI was {early['fi']:.2f}."
        )
    unseen = result["unseen_rmse_pct"]
    out.print(
        f"{'R.m.s. error, % of peak force':<38}{'fitted':>7}{'saved model' if unseen else '':>13}".rstrip()
    )
    for name, meaning in model.ESTIMATES.items():
        cells = [
            f"{errors[name]:.1f}" if name in errors else "" for errors in (result["rmse_pct"], unseen or {})
        ]
        if any(cells):
            out.print(f"{meaning:<38}{cells[0]:>7}{cells[1]:>13}".rstrip())
