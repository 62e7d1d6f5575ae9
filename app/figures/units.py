"""The figures of `fesd analyze units`, `spikes` and `ica`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...records.files import Signals
from ...signals.spikes.templates import Templates
from ...signals.units.decoding import Discharges
from ...signals.units.ica import Separation
from ...signals.units.trains import running_rate
from .style import analysis_figure

WIDTH_IN = 10
MAX_ROWS = 12
SHOWN_SAMPLES = 2000


def _raster(axes: Axes, signals: Signals, units: list[dict[str, Any]], labels: list[str]) -> None:
    for unit in units:
        row = unit["unit"]
        axes.vlines(unit["times_s"], row - 0.4, row + 0.4, f"C{row % 10}", linewidth=0.6, rasterized=True)
    if not units:
        axes.text(0.5, 0.5, "No units found", ha="center", transform=axes.transAxes)
    axes.set_yticks(range(len(units)), labels)
    axes.set(xlabel="time (s)", xlim=(signals.start_s, signals.start_s + signals.samples / signals.rate_hz))


def draw_units(
    path: Path, signals: Signals, found: Discharges, units: list[dict[str, Any]], title: str
) -> None:
    with analysis_figure(path, title, WIDTH_IN, 4.5 + 0.2 * len(units)) as figure:
        raster, rates = figure.subplots(2, sharex=True, height_ratios=(1 + 0.2 * len(units), 2.5))
        _raster(raster, signals, units, [f"{unit['unit']} ({unit['silhouette']:.2f})" for unit in units])
        raster.set(xlabel="", ylabel="unit (silhouette)")
        for unit in units:
            t_s, rate_hz = running_rate(found.of(unit["unit"]))
            rates.plot(signals.start_s + t_s, rate_hz, f"C{unit['unit'] % 10}", linewidth=0.8)
        rates.set(xlabel="time (s)", ylabel="rate over 6 intervals (Hz)", ylim=(0, None))


def draw_spikes(
    path: Path,
    signals: Signals,
    found: Discharges,
    units: list[dict[str, Any]],
    learned: Templates,
    title: str,
) -> None:
    with analysis_figure(path, title, WIDTH_IN, 6) as figure:
        axes = figure.subplot_mosaic("WI;RR")
        _raster(axes["R"], signals, units, [str(unit["unit"]) for unit in units])
        axes["R"].set_ylabel("unit")
        for index, template in enumerate(learned.units[:MAX_ROWS]):
            waveform, colour = np.array(template.waveform), f"C{index % 10}"
            row = int(np.abs(waveform).max(axis=1).argmax())
            t_ms = 1000 * (np.arange(waveform.shape[1]) - template.peak) / signals.rate_hz
            where = f" on {signals.names[row][:20]}" if len(waveform) > 1 else ""
            axes["W"].plot(t_ms, waveform[row], colour, label=f"unit {index}{where}")
            intervals_ms = 1000 * np.diff(found.of(index))
            axes["I"].hist(intervals_ms, np.logspace(0, 3, 46).tolist(), histtype="step", color=colour)
        unit = f" ({signals.units[0]})" if signals.units[0] and len(set(signals.units)) == 1 else ""
        axes["W"].set(xlabel="time (ms)", ylabel=f"template above {learned.highpass_hz:.0f} Hz{unit}")
        axes["I"].set(xlabel="interval (ms)", ylabel="count", xscale="log", xlim=(1, 1000))
        axes["I"].xaxis.set_major_formatter("{x:g}")
        if units:
            axes["W"].legend(frameon=False, fontsize=8)


def draw_sources(path: Path, signals: Signals, result: Separation, title: str) -> None:
    block = next(signals.blocks(min(SHOWN_SAMPLES, signals.samples)))
    t_s = signals.start_s + np.arange(block.shape[1]) / signals.rate_hz
    rows = min(len(block), MAX_ROWS)
    with analysis_figure(
        path, f"{title}: the first {len(t_s)} samples", WIDTH_IN, 1.2 + 1.1 * rows
    ) as figure:
        grid = figure.subplots(rows, 2, sharex=True)
        for axes, row, name in zip(grid[:, 0], block, signals.names, strict=False):
            axes.plot(t_s, row, "0.3", linewidth=0.6)
            axes.set_ylabel(name[:14])
        for index, (axes, row) in enumerate(zip(grid[:, 1], result.sources(block), strict=False)):
            axes.plot(t_s, row, f"C{index % 10}", linewidth=0.6)
            axes.set_ylabel(f"source_{index}")
        for axes in grid[len(result.unmixing) :, 1]:
            axes.set_axis_off()
        figure.supxlabel("time (s)", fontsize=9)
