"""The indices on the public recordings in the folder that FESD_DATA names, beside plain scipy."""

import os
from pathlib import Path

import numpy as np
from fesd.signals.voluntary.analysis import Analysis, Source
from fesd.signals.voluntary.indices import Options
from scipy import signal

FATIGUE = {"fatigue_calf_sustained": ((3, 13), (90, 100)), "fatigue_biceps_cyclic": ((1, 21), (100, 120))}


def columns(emg: np.ndarray, rate_hz: float, options: Options, reference_s: tuple[float, float]) -> dict:
    analysis = Analysis(Source(lambda: [emg], *emg.shape, rate_hz), options, reference_s=reference_s)
    return dict(zip(analysis.names, np.vstack(list(analysis.pieces())).T, strict=True))


def main() -> None:
    folder = Path(os.environ["FESD_DATA"])
    for name, spans in FATIGUE.items():
        file = np.load(folder / f"{name}.npz")
        emg, rate_hz = file["emg"].astype(float), int(file["fs"])
        table = columns(emg[None], rate_hz, Options((20, 450)), spans[0])
        for first_s, last_s in spans:
            f_hz, power = signal.welch(
                emg[first_s * rate_hz : last_s * rate_hz], rate_hz, nperseg=rate_hz // 2
            )
            welch_hz = np.average(f_hz, weights=power * ((f_hz >= 20) & (f_hz <= 450)))
            inside = (table["t_s"] >= first_s) & (table["t_s"] <= last_s)
            mpf, rms, g = (table[key][inside] for key in ("mpf_0", "rms_0", "g1"))
            print(
                f"{name}, {first_s}-{last_s} s: Welch {welch_hz:.1f} Hz; weighted "
                f"{np.average(mpf, weights=rms**2):.1f}, median {np.median(mpf):.1f}, mean {mpf.mean():.1f}; "
                f"G(L1) > 0 for {100 * np.mean(g[np.isfinite(g)] > 0):.0f} %"
            )
    file = np.load(folder / "hdemg_vastus_lateralis.npz")
    options = Options(array="monopolar", spacing_mm=8)
    table = columns(file["emg"][file["grid"][:, 2]], float(file["fs"]), options, (10, 20))
    inside = (table["t_s"] >= 10) & (table["t_s"] <= 20)
    print(*(f"{key} {np.nanmedian(table[key][inside]):.2f}" for key in ("cv_5", "cv_r_5", "speed")), sep=", ")
    print(f"G(L1) > 0 for {100 * np.mean(table['g1'][inside] > 0):.0f} % of this fresh hold")


if __name__ == "__main__":
    main()
