"""The figures of `fesd analyze mwave`, `fesd analyze nirs` and `fesd fatigue-test`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ...signals.evoked.force_study import ForceStudy
from ...signals.evoked.model import ESTIMATES
from ...signals.evoked.tape import Array
from ..analysis.mwave_study import Study
from .style import analysis_figure

Panel = Callable[[Axes], None]
MAX_POINTS = 5000


def draw(path: Path, title: str, panels: list[Panel]) -> None:
    with analysis_figure(path, title, 9, 0.5 + 2.2 * len(panels)) as figure:
        for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            panel(axes)
            # Given outright, since a label that starts with an underscore would be dropped.
            if lines := [line for line in axes.lines if line.get_gid()]:
                labels = [str(line.get_gid())[:40] for line in lines]
                axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def series(t_s: Array, lines: dict[str, Array], label: str) -> list[Panel]:
    """No panel if there is nothing to draw."""
    known = {name: values for name, values in lines.items() if np.isfinite(values).any()}

    def panel(axes: Axes) -> None:
        for name, values in known.items():
            step, color = 1 + len(t_s) // MAX_POINTS, "k" if name == "measured" else None
            axes.plot(t_s[::step], values[::step], color=color, linewidth=1, gid=name)
        axes.set(xlabel="Time (s)", ylabel=label)

    return [panel] if known else []


def force_panels(found: ForceStudy | None, start_s: float | None = None) -> list[Panel]:
    """Stimulation begins at `start_s`, or by default when it does in the file."""
    if found is None:
        return []
    trial, panels = found.trial, []
    t_s = trial.t_s + (trial.start_s if start_s is None else start_s)
    for kind, estimates in (("fitted", found.estimates), ("saved model", found.unseen)):
        if estimates:
            lines = {"measured": trial.force} | {
                ESTIMATES[name]: values for name, values in estimates.items()
            }
            panels += series(t_s, lines, f"Share of peak force, {kind}")
    return panels + series(t_s, {"FI": trial.fi, "FI_2nd": trial.fi_2nd}, "Fatigue index")


def mwave_panels(study: Study) -> list[Panel]:
    summary = study.summary
    names = study.names[: len(summary.first_waves)]
    label = f"Amplitude ({study.units[0]})" if len(set(study.units)) == 1 and study.units[0] else "Amplitude"
    panels: list[Panel] = [partial(_waves, study, names)] if len(study.t_ms) else []
    if np.isfinite(summary.pulses[:, 0]).any():
        panels.append(partial(_amplitudes, study, names, label))
        indices = {
            f"{index}, {name}": summary.traces[summary.pulses[:, 3] == 0, column, row]
            for column, index in ((2, "strength"), (3, "FI_2nd"))
            for row, name in enumerate(names)
        }
        if any(np.isfinite(values).any() for values in indices.values()):
            panels.append(partial(_dots, summary.pulses[summary.pulses[:, 3] == 0, 0], indices))
    if not panels or any(summary.recruitment(row) for row in range(len(names))):
        panels.append(partial(_recruitment, study, names, label))
    return panels


def _scatter(axes: Axes, x: Array, y: Array, name: str, color: str | None = None, marker: str = ".") -> None:
    known = np.flatnonzero(np.isfinite(y))
    if len(known):
        known = known[:: 1 + len(known) // MAX_POINTS]
        axes.plot(
            x[known], y[known], marker, color=color, markersize=2.5 if len(known) > 300 else 5, gid=name
        )


def _dots(t_s: Array, indices: dict[str, Array], axes: Axes) -> None:
    for name, values in indices.items():
        _scatter(axes, t_s, values, name)
    axes.set(xlabel="Time (s)", ylabel="Index", ylim=(-0.03, 1.03))


def _waves(study: Study, names: tuple[str, ...], axes: Axes) -> None:
    for row, name in enumerate(names):
        first, last = study.summary.first_waves[row], list(study.summary.last_waves[row])
        if first:
            axes.plot(study.t_ms, np.mean(first, axis=0), f"C{row}", gid=name)
            axes.plot(study.t_ms, np.mean(last, axis=0), f"C{row}--", linewidth=1)
    if not axes.lines:
        axes.text(0.5, 0.5, "Every response is flagged", ha="center", transform=axes.transAxes)
    axes.set(
        xlabel="After the pulse (ms); the mean of the first ten and, dashed, the last ten", ylabel="M-wave"
    )


def _singles(study: Study, names: tuple[str, ...], x: Array, axes: Axes) -> None:
    single, traces = study.summary.pulses[:, 3] == 0, study.summary.traces
    for row, name in enumerate(names):
        _scatter(axes, x[single], traces[single, 0, row], name, f"C{row}")
        _scatter(axes, x[single], traces[single, 1, row], f"late wave, {name}", f"C{row}", "x")


def _amplitudes(study: Study, names: tuple[str, ...], label: str, axes: Axes) -> None:
    pulses, traces = study.summary.pulses, study.summary.traces
    _singles(study, names, pulses[:, 0], axes)
    intervals_ms = np.array(study.facts["intervals_ms"])
    for index, interval_ms in enumerate(intervals_ms):
        own = (pulses[:, 3] > 0) & (np.abs(pulses[:, 3, None] - intervals_ms).argmin(axis=1) == index)
        name = f"second at {interval_ms:.3g} ms, {names[0]}"
        _scatter(axes, pulses[own, 0], traces[own, 0, 0], name, f"C{len(names) + index}")
    axes.set(xlabel="Time (s)", ylabel=label)


def _recruitment(study: Study, names: tuple[str, ...], label: str, axes: Axes) -> None:
    _singles(study, names, study.summary.pulses[:, 2], axes)
    axes.set(xlabel="Stimulus", ylabel=label)
