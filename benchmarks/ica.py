"""The ρ index of FastICA and of Jutten-Hérault learning on the signals of Kamikawa et al. (2008)."""

import numpy as np
from fesd.signals.units.ica import jutten_herault, rho, separate
from fesd.sim_hw.mixtures import MIXING, WIDTH_RATIOS, pulse_trains

PUBLISHED = {True: (0.83, 0.76, 0.86), False: (0.93, 0.96, 0.92)}
STARTS = 20


def main() -> None:
    for periodic, published in PUBLISHED.items():
        mixed = MIXING @ pulse_trains(4.25, periodic)
        centred = mixed - mixed.mean(axis=1, keepdims=True)
        runs = np.array([rho(jutten_herault(centred, seed)[0], MIXING) for seed in range(STARTS)])
        lowest = min(
            rho(separate(MIXING @ pulse_trains(r, periodic)).unmixing, MIXING).min() for r in WIDTH_RATIOS
        )
        print("periodic" if periodic else "random", "trains")
        print("  Jutten-Hérault, published:", published)
        print(f"  Jutten-Hérault, median of {STARTS} starts:", np.median(runs, axis=0).round(2))
        print(
            "  Jutten-Hérault, worst and best start:",
            runs[runs.sum(axis=1).argsort()[[0, -1]]].round(2).tolist(),
        )
        print("  FastICA:", rho(separate(mixed).unmixing, MIXING).round(3))
        print(f"  FastICA, lowest over all {len(WIDTH_RATIOS)} width ratios: {lowest:.3f}")


if __name__ == "__main__":
    main()
