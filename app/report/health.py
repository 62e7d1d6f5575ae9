"""The report's sections on dose, fatigue, events and timing."""

import math
from typing import Any

import numpy as np

from ...records.recording.summary import Summary
from . import figures
from .gallery import Gallery
from .markup import Html, clock, note, number, table, tag

# A topic, its row or the beginning of its rows' names, and the title.
INDICES = (
    ("strength", "", "Share of fresh strength, from M-waves"),
    ("evoked", "fi_2nd_", "Early fatigue index FI_2nd"),
    ("evoked", "fi", "Fatigue index of force, FI"),
    ("evoked", "eq_3_7", "Force estimated from doublets"),
    ("oxygen", "saturation", "Oxygen saturation"),
    ("oxygen", "nt", "Torque estimate NT"),
    ("emg_indices", "arv_", "Amplitude of voluntary EMG"),
    ("emg_indices", "mpf_", "Mean frequency of voluntary EMG"),
    ("emg_indices", "speed", "Conduction velocity"),
    ("emg_indices", "g1_mean", "G(L1) of voluntary EMG"),
)
ACROSS_CHANNELS = ("arv_max", "mpf_min")


def _of_limit(peak: float, limit: float) -> Html:
    text = number(peak) + (f" of {limit:g}" if math.isfinite(limit) else "")
    return tag("strong", text, class_="bad") if peak > 1.001 * limit else tag("span", text)


def dose(summary: Summary, gallery: Gallery) -> list[Html]:
    if not summary.doses:
        return [note("The rig had no stimulation channel.")]
    headings = ("Channel", "Pulses", "Doublets", "Time on (s)", "Total charge (mC)", "Peak current (mA)")
    headings += ("Peak width (µs)", "Peak charge (µC)", "Peak density (mA/cm²)")
    rows = [
        (
            *(d.name, d.pulses, d.doublets, number(d.on_s), number(d.total_mC)),
            *(_of_limit(d.peak_mA, d.limit_mA), _of_limit(d.peak_us, d.limit_us)),
            *(_of_limit(d.peak_uC, d.limit_uC), _of_limit(d.peak_mA_cm2, d.limit_mA_cm2)),
        )
        for d in summary.doses
    ]
    return [
        table(headings, rows, "trrrrrrrr"),
        note(
            "From the pulses that the gate logged; each peak stands beside the highest limit that a run had. "
            "Charge is that of one phase. Density is the r.m.s. current of a pulse period over the electrode's area."
        ),
    ]


def _panels(summary: Summary) -> list[figures.Panel]:
    panels = []
    for topic, start, title in INDICES:
        if trend := summary.fatigue.get(topic):
            per_channel = not start or start.endswith("_")
            names = [
                name for name in trend.names if (name.startswith(start) if per_channel else name == start)
            ]
            names = [n for n in names if n not in ACROSS_CHANNELS and np.isfinite(trend.mean(n)).any()]
            # A muscle at rest has an amplitude and no mean frequency: that is only the amplifier's noise.
            if names and (start != "arv_" or np.isfinite(trend.mean("mpf_min")).any()):
                lines = {name.removeprefix(start): trend.mean(name) for name in names}
                panels.append(
                    figures.Panel(title, trend.units[trend.names.index(names[0])], trend.t_s, lines)
                )
    return panels


def fatigue(summary: Summary, gallery: Gallery) -> list[Html]:
    if not summary.fatigue:
        return [note("The rig had no fatigue monitor. If it recorded EMG, fesd analyze can read that.")]
    if not (panels := _panels(summary)):
        return [
            note(
                "The monitor gave no estimate: the muscles were at rest, their EMG was flagged, "
                "or the run was too short for the same intensities to recur."
            )
        ]
    rows = []
    for panel in panels:
        for name, values in panel.lines.items():
            known = values[np.isfinite(values)]
            figures_of_row = (known[0], known[-1], known.min(), known.max())
            title = panel.title + (f" ({panel.unit})" if panel.unit else "")
            rows.append((title, name, *(number(float(value)) for value in figures_of_row)))
    bin_s = max(trend.bin_s for trend in summary.fatigue.values())
    caption = f"Means over {bin_s:g} s. A line breaks where there was no estimate, as for flagged EMG."
    return [
        table(("Index", "Channel", "First", "Last", "Lowest", "Highest"), rows, "ttrrrr"),
        gallery.add("fatigue", figures.fatigue(summary, panels), caption),
    ]


def _words(event: dict[str, Any]) -> str:
    match event["event"]:
        case "gap":
            return f"{event.get('frames')} frames of {event.get('topic')} did not reach the recorder."
        case "clock_stepped":
            return f"The wall clock stepped by {number(event.get('by_s'))} s, which moves no time here."
        case "reset":
            return "The fault was cleared."
    return event.get("text", "")


def faults(summary: Summary, gallery: Gallery) -> list[Html]:
    """Faults and marks have tables of their own, so that a flood of warnings hides neither."""
    rows = [
        (clock(e["t_s"]), tag("strong", e.get("name"), class_="bad") if "name" in e else "reset", _words(e))
        for e in summary.of_kind("fault", "reset")
    ]
    parts = [table(("Time", "Fault", "Cause"), rows, "rlt") if rows else note("There was no fault.")]
    for title, kinds in (
        ("Warnings", ("warning", "gap", "clock_stepped", "pulse_clock")),
        ("Marks", ("mark",)),
    ):
        if rows := [(clock(event["t_s"]), _words(event)) for event in summary.of_kind(*kinds)]:
            parts += [tag("h3", title), table(("Time", "Text"), rows, "rt")]
    return parts


def timing(summary: Summary, gallery: Gallery) -> list[Html]:
    ticks = summary.grids["tick"].recorded if "tick" in summary.grids else 0
    rows = [
        (
            figures.DELAY_NAMES[name],
            *(number(s, 3, 1000) for s in (d.quantile_s(0.5), d.quantile_s(0.99), d.max_s)),
        )
        for name, d in summary.delays.items()
        if d.counts.any()
    ]
    parts = [note("The recording holds no tick of the loop.")]
    if rows:
        parts = [
            tag(
                "p",
                f"The loop ran {ticks} ticks at {summary.tick.rate_hz:g} Hz and skipped {summary.missed_ticks}.",
            ),
            table(("Delay", "Median (ms)", "99th percentile (ms)", "Worst (ms)"), rows, "trrr"),
            gallery.add("timing", figures.timing(summary), "A tick that is a whole period late is skipped."),
        ]
    streams = [
        (
            topic,
            len(g.stream.channels),
            f"{g.stream.rate_hz:g}",
            g.recorded,
            g.length - g.recorded,
            summary.invalid[topic],
        )
        for topic, g in summary.grids.items()
        if g.stream.rate_hz and topic != "tick"
    ]
    headings = ("Stream", "Rows", "Rate (Hz)", "Samples", "Missing", "Invalid")
    return parts + ([tag("h3", "Streams"), table(headings, streams, "trrrrr")] if streams else [])
