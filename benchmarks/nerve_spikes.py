"""Detection, sorting and speed of `fesd analyze spikes`, on emulated cuff signals and a needle (FESD_DATA).

With a file name as its argument, it also draws the curves of recall. It needs the `bench` extra.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pywt
from fesd.signals.spikes.decoder import SpikeDecoder
from fesd.signals.spikes.detect import envelope
from fesd.signals.spikes.sort import learn
from fesd.signals.spikes.templates import Array, Templates
from fesd.signals.units.decoding import decode_all
from fesd.signals.units.trains import nearest_gap_s
from fesd.sim_hw.nerve.cuff import THREE_FIBRES, CuffRecording, record
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks

RATE_HZ = 25_000
SNRS = (2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0)
DURATION_S, FALSE_PER_S, TOLERANCE_S = 40.96, 1.0, 0.0003


def denoised(signal: Array, wavelet: str, cut_sd: float) -> Array:
    """Translation-invariant hard thresholding, with each level's own noise."""
    approximation, *details = pywt.swt(signal, wavelet, level=5, trim_approx=True)
    kept = [pywt.threshold(d, cut_sd * np.median(np.abs(d)) / 0.6745, "hard") for d in details]
    return np.abs(pywt.iswt([0 * approximation, *kept], wavelet))


def recall(made: CuffRecording, statistic: Callable[[Array], Array]) -> float:
    """With the threshold at which FALSE_PER_S peaks a second lie away from every spike."""
    strength = statistic(made.eng_uV)
    peaks = find_peaks(strength, distance=0.0005 * RATE_HZ)[0]
    false = np.sort(strength[peaks[nearest_gap_s(peaks / RATE_HZ, made.spikes_s[0]) > TOLERANCE_S]])[::-1]
    allowed = round(FALSE_PER_S * DURATION_S)
    found_s = peaks[strength[peaks] > (false[allowed] if len(false) > allowed else 0)] / RATE_HZ
    return float(np.mean(nearest_gap_s(made.spikes_s[0], found_s) <= TOLERANCE_S))


def curves() -> dict[str, list[float]]:
    """The amplitude threshold is told the spikes' sign; de-noising gets the best of six settings at each point."""
    recordings = [record(THREE_FIBRES[:1], DURATION_S, snr, seed=3) for snr in SNRS]
    rivals = [partial(denoised, wavelet=name, cut_sd=cut) for name in ("sym2", "sym4") for cut in (2, 3, 3.5)]
    return {
        "wavelet detection": [
            recall(r, lambda x: envelope(x[None], RATE_HZ, 120).strength.astype(float)) for r in recordings
        ],
        "wavelet de-noising": [max(recall(r, rival) for rival in rivals) for r in recordings],
        "amplitude threshold": [max(recall(r, np.negative), recall(r, np.abs)) for r in recordings],
    }


def draw(path: str, recalls: dict[str, list[float]]) -> None:
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for (label, values), style in zip(recalls.items(), ("o-", "s--", "^:"), strict=True):
        axes.plot(SNRS, values, style, label=label)
    axes.set(xlabel="spike peak / noise SD", ylabel="recall at 1 false alarm a second", ylim=(0, 1.02))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def hits(
    templates: Templates, signal: Array, truth_s: Sequence[Array], tolerance_s: float
) -> tuple[Array, list[int]]:
    """A row per true unit and a column per found one; and each found unit's number of spikes."""
    blocks = np.array_split(signal[None], 10 * len(signal) // RATE_HZ, axis=1)
    found = decode_all(SpikeDecoder(templates), blocks, RATE_HZ)
    trains_s = [found.of(unit) for unit in range(len(templates.units))]
    table = [
        [np.sum(nearest_gap_s(true_s, own_s) <= tolerance_s) for own_s in trains_s] for true_s in truth_s
    ]
    return np.array(table), list(map(len, trains_s))


def sorting(snr: float) -> None:
    groups, accuracies, cpu_s = [], [], 0.0
    for seed in range(100, 105):
        made = record(THREE_FIBRES, 20, snr, seed=seed)
        templates = learn(made.eng_uV[None], RATE_HZ, ("eng",), ("uV",))
        cpu_s -= time.process_time()
        table, counts = hits(templates, made.eng_uV, made.spikes_s, TOLERANCE_S)
        cpu_s += time.process_time()
        right = table[linear_sum_assignment(table, maximize=True)].sum()
        groups.append(len(counts))
        accuracies.append(right / max(sum(map(len, made.spikes_s)), sum(counts)))
    print(
        f"SNR {snr:g}: groups {groups}, accuracy {min(accuracies):.3f} to {max(accuracies):.3f}; "
        f"decoded at {100 / cpu_s:.0f} × real time"
    )


def needle() -> None:
    with np.load(Path(os.environ["FESD_DATA"], "spikes_diaphragm_needle.npz")) as file:
        emg = file["emg"].astype(float)
        marks_s = [(file["mark_sample"][file["mark_unit"] == unit] + 132) / RATE_HZ for unit in (1, 2)]
    templates = learn(emg[None], RATE_HZ, ("emg",), ("uV",))
    for tolerance_s in (0.0005, 0.001):
        table, counts = hits(templates, emg, marks_s, tolerance_s)
        print(f"needle, ±{1000 * tolerance_s:g} ms: marks matched {table.tolist()} in groups of {counts}")


def main() -> None:
    recalls = curves()
    print("SNR", SNRS)
    for label, values in recalls.items():
        print(label, np.round(values, 2))
    if len(sys.argv) > 1:
        draw(sys.argv[1], recalls)
    for snr in (4, 5, 6, 10):
        sorting(snr)
    needle()


if __name__ == "__main__":
    main()
