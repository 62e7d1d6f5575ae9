"""The figure of `fesd analyze emg`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ...signals.voluntary import gabor
from ...signals.voluntary.analysis import Analysis
from ...signals.windows import Array
from .style import analysis_figure

MAX_NAMED = 8


def draw(
    path: Path, analysis: Analysis, labels: list[str], units: list[str], force_unit: str, title: str
) -> None:
    overview = analysis.overview
    count = 3 + ("speed" in overview) + ("spectrum" in overview) + 2 * ("force" in overview)
    with analysis_figure(path, title, 9, 0.6 + 1.8 * count) as figure:
        _fill(
            figure.subplots(count, 2, sharex="col", width_ratios=(60, 1)), analysis, labels, units, force_unit
        )


def _fill(
    grid: NDArray[Any], analysis: Analysis, labels: list[str], units: list[str], force_unit: str
) -> None:
    """A row of `grid` is a panel and the place of its colour bar."""
    overview = analysis.overview
    t_s = overview.series("t_s")[0]
    for side in grid[:, 1]:
        side.set_axis_off()
    panels = iter(grid)
    unit = units[0] if len(set(units)) == 1 else "each in its unit"
    low_hz, high_hz = analysis.band_hz
    for name, compensated, caption in (
        ("arv", "arv_max", f"ARV ({unit})" if unit else "ARV"),
        ("mpf", "mpf_min", f"MPF, {low_hz:g}–{high_hz:g} Hz"),
    ):
        axes = next(panels)[0]
        named = len(labels) <= MAX_NAMED
        lines = axes.plot(t_s, overview.series(name).T, linewidth=0.8, color=None if named else "0.7")
        shown = [label[:30] for label in labels] if named else [f"{len(labels)} channels"]
        lines = lines[: len(shown)]
        if "speed" in overview:
            lines += axes.plot(t_s, overview.series(compensated)[0], "k", linewidth=1)
            shown.append("largest ARV, lowest MPF")
        axes.set_ylabel(caption)
        _say_if_empty(axes, overview.series(name), "Every window is flagged")
        if name == "arv":
            axes.legend(lines, shown, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    axes, g = next(panels)[0], overview.series("g1")[0]
    axes.plot(t_s, g, "k", linewidth=0.8)
    axes.fill_between(t_s, 0, np.maximum(g, 0), color="C3", alpha=0.4, linewidth=0)
    axes.axvspan(*analysis.reference_s, color="0.9", zorder=0)
    axes.axhline(0, color="0.5", linewidth=0.5)
    axes.set(ylabel="G(L1); grey: reference", ylim=(-1, 1), xlim=(t_s[0] - 0.05, t_s[-1] + 0.05))
    _say_if_empty(axes, g, "Too few usable windows")
    if "speed" in overview:
        axes = next(panels)[0]
        axes.plot(t_s, overview.series("speed")[0], "k", linewidth=0.8)
        axes.set_ylabel("Conduction (m/s)")
        _say_if_empty(axes, overview.series("speed"), "No travelling potentials")
    if "spectrum" in overview:
        axes, side = next(panels)
        level_db = 10 * np.log10(np.maximum(overview.series("spectrum"), 1e-300))
        _map(axes, side, t_s, analysis.spectrum_hz, level_db, "dB")
        axes.set_ylabel("AR spectrum,\nchannel 0 (Hz)")
    if "force" in overview:
        axes = next(panels)[0]
        axes.plot(t_s, overview.series("force")[0], "k", linewidth=0.8)
        axes.set_ylabel(f"Force ({force_unit})" if force_unit else "Force")
        axes, side = next(panels)
        _map(axes, side, t_s, gabor.F_HZ, overview.series("force")[1:], f"amplitude {force_unit}".strip())
        axes.set(ylabel="Gabor map (Hz)", yscale="log", ylim=(1, gabor.F_HZ[-1]))
        axes.set_yticks((1, 2, 5, 10), ("1", "2", "5", "10"))
        axes.minorticks_off()
    grid[-1, 0].set_xlabel("Time (s)")


def _say_if_empty(axes: Axes, values: Array, text: str) -> None:
    if not np.isfinite(values).any():
        axes.text(0.5, 0.6, text, ha="center", transform=axes.transAxes, color="0.4")


def _map(axes: Axes, side: Axes, t_s: Array, f_hz: Array, values: Array, caption: str) -> None:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, (1, 99)) if known.size else (0, 1)
    mesh = axes.pcolormesh(t_s, f_hz, values, vmin=low, vmax=high, shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, cax=side.inset_axes((0, 0, 1, 1)), label=caption)
