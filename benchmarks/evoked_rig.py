"""Emulated stimulation, as the frames that the monitor would receive. The other evoked benchmarks use it."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from fesd.daemon.rig.tables import Rig
from fesd.protocol.frames import Frame
from fesd.protocol.topics import PULSES, Stream
from fesd.sim_hw.tissue import Tissue

RATE_HZ = 5000.0
MAX_MA = 30.0
WIDTH_US = 300.0
INTERVALS_S = (0.003, 0.015, 0.005, 0.008)
STAGGER_S = 0.001


def rig_of(muscles: int, emg_channels: int) -> tuple[Rig, dict[str, Stream]]:
    shared = {"electrode_cm2": 25, "width_us": WIDTH_US, "max_current_mA": MAX_MA, "max_rise_mA": 10}
    limits = {
        "max_rate_hz": 25,
        "max_charge_uC": 20,
        "max_density_mA_cm2": 2,
        "max_on_s": 900,
        "min_rest_s": 5,
    }
    tables = {
        "version": 1,
        "sources": {"daq": {"driver": "ni-input"}},
        "stimulator": {"driver": "ni-isolators"},
        "limits": limits,
        "channels": [{"name": f"m{index}", "output": index + 1, **shared} for index in range(muscles)],
        "probe": {},
    }
    names = tuple(f"m{index % muscles}_{index // muscles}" for index in range(emg_channels))
    streams = (
        Stream("emg", names, ("mV",) * emg_channels, RATE_HZ),
        Stream("force", ("force",), ("N",), RATE_HZ),
        Stream("nirs", ("oxy", "deoxy"), ("uM", "uM"), RATE_HZ),
        PULSES,
    )
    return Rig.model_validate(tables, context={"folder": Path()}), {s.topic: s for s in streams}


def frames(
    tissue: Tissue,
    currents_mA: Callable[[float], Sequence[float]],
    duration_s: float,
    probe: bool = True,
    start_s: float = 0.0,
) -> Iterator[Frame]:
    """At 20 Hz, in blocks of 0.1 s."""
    size = round(0.1 * RATE_HZ)
    for block in range(round(10 * start_s), round(10 * (start_s + duration_s))):
        for tick in (2 * block, 2 * block + 1):
            t_s = tick / 20 + 0.01
            interval_s = INTERVALS_S[tick // 10 % 4] if probe and tick % 10 == 9 else 0.0
            rows = [
                (STAGGER_S * muscle + after_s, muscle, current_mA, WIDTH_US, after_s)
                for muscle, current_mA in enumerate(currents_mA(t_s))
                for after_s in sorted({0.0, interval_s})
                if current_mA > 0
            ]
            for offset_s, muscle, current_mA, width_us, _ in rows:
                tissue.pulse(t_s + offset_s, muscle, current_mA, width_us)
            if rows:
                yield Frame("pulses", np.array(rows, np.float32).T, t_s, 0.0)
        for topic, data in zip(("emg", "force", "nirs"), tissue.render(size), strict=True):
            yield Frame(topic, np.atleast_2d(data).astype(np.float32), block / 10, RATE_HZ, block * size)
