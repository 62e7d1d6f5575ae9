"""Agreement and speed of `fesd analyze units`, on the public grid recording (FESD_DATA) and on emulated grids."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from fesd.signals.units.decoder import UnitDecoder
from fesd.signals.units.decoding import decode_all
from fesd.signals.units.decompose import learn
from fesd.signals.units.trains import rate_of_agreement
from fesd.signals.windows import Array
from fesd.sim_hw.array_emg import record

RATE_HZ = 2048


def agreement(title: str, learned_on: Array, tried_on: Array, truth_s: Sequence[Array]) -> Array:
    """A row per unit found, a column per true one. Decoding is in blocks of 0.1 s, as in the monitor."""
    names = tuple(map(str, range(len(learned_on))))
    start_s = time.process_time()
    filters = learn(learned_on, RATE_HZ, names, names)
    learned_s = time.process_time()
    blocks = np.array_split(tried_on, 10 * tried_on.shape[1] // RATE_HZ, axis=1)
    found = decode_all(UnitDecoder(filters), blocks, RATE_HZ)
    speed = tried_on.shape[1] / RATE_HZ / (time.process_time() - learned_s)
    print(
        f"{title}: {len(filters.units)} units in {learned_s - start_s:.0f} s; decoded at {speed:.0f} × real time"
    )
    return np.array(
        [[rate_of_agreement(found.of(u), true_s) for true_s in truth_s] for u in range(len(filters.units))]
    )


def main() -> None:
    with np.load(Path(os.environ["FESD_DATA"], "hdemg_vastus_lateralis.npz")) as file:
        emg = file["emg"].astype(float)
        truth_s = [file["spike_sample"][file["spike_unit"] == unit] / RATE_HZ for unit in range(5)]
    print("  reference units:", agreement("whole recording", emg, emg, truth_s).max(axis=0).round(2))
    first, second = np.split(emg, 2, axis=1)
    half_s = first.shape[1] / RATE_HZ
    late_s = [true_s[true_s >= half_s] - half_s for true_s in truth_s]
    print(
        "  reference units:", agreement("first half, then second", first, second, late_s).max(axis=0).round(2)
    )
    for grid, units in (((8, 1), 5), ((4, 4), 10), ((8, 4), 40)):
        made = record(grid, units, 15, snr_dB=20, seed=7)
        best = agreement(f"emulated {grid}, {units} active", made.emg, made.emg, made.discharges_s).max(
            axis=1
        )
        print(f"  agreement with the truth: median {np.median(best):.2f}, lowest {best.min():.2f}")


if __name__ == "__main__":
    main()
