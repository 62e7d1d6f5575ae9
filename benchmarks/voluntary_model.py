"""G(L1) on the motor-unit model, by the protocol of Nakamura et al., section 5. Prints a Markdown table."""

import numpy as np
from fesd.signals.voluntary.expansion import Reference
from fesd.signals.voluntary.indices import Indices, Options
from fesd.sim_hw.tissue.motor_units import contraction

SEEDS = range(10)


def trial(seed: int, spread: float | None, recruitment: bool) -> tuple[float, float, float, float]:
    emg = contraction(seed, spread=spread, recruitment=recruitment).emg_mV
    start = Indices(2, 5000, Options(ar_order=0))
    reference = Reference.of(start.usable(start.feed(emg[:, :50_000]), "arv", "mpf"))
    indices = Indices(2, 5000, Options(ar_order=0), reference.standardize)
    table = indices.feed(emg)
    t_s = indices.centres_s(0, table.shape[1])
    series, late = indices.usable(table, "arv", "mpf"), t_s >= 41
    early = np.nanmean(series[..., (t_s >= 1) & (t_s < 6)], axis=(1, 2))
    arv, mpf = 100 * (np.nanmean(series[..., late], axis=(1, 2)) / early - 1)
    g = table[indices.rows["g1"]][0, late]
    return arv, mpf, np.nanmean(g), 100 * np.mean(g > 0)


def main() -> None:
    print("| W_s | recruitment | ARV, % | MPF, % | G(L1) | G(L1) > 0, % of the time |\n" + "|---" * 6 + "|")
    for recruitment in (False, True):
        for spread in (None, 1.0, 0.9, 0.8, 0.7, 0.6):
            results = np.array([trial(seed, spread, recruitment) for seed in SEEDS])
            formats = ("{:+.0f} ± {:.0f}", "{:+.1f} ± {:.1f}", "{:+.2f} ± {:.2f}", "{:.0f} ± {:.0f}")
            cells = [form.format(x.mean(), x.std(ddof=1)) for form, x in zip(formats, results.T, strict=True)]
            print("|", " | ".join([str(spread or "no groups"), "yes" if recruitment else "no", *cells]), "|")


if __name__ == "__main__":
    main()
