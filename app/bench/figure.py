"""The share of measurements that took longer than a time, which shows median and tail in one curve."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..figures.tracking import save

PANELS = {
    "Path: source to loop, plus tick to driver": {
        "path": "fesd",
        "path_bare_zmq": "bare pyzmq",
        "path_ezmsg": "ezmsg",
    },
    "Lateness of a tick": {"tick_lateness": "fesd", "tick_lateness_bare_loop": "bare loop"},
}


def draw(path: Path, times_s: Mapping[str, list[float]]) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, 2, sharey=True), PANELS.items(), strict=True):
        for name, label in curves.items():
            if times := times_s.get(name):
                axes.ecdf(1000 * np.array(times), complementary=True, label=label)
        axes.set(title=title, xlabel="time (ms)", ylabel="share that took longer", xscale="log", yscale="log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
        axes.grid(alpha=0.3, which="both")
        axes.label_outer()
        axes.legend()
    save(figure, path)
