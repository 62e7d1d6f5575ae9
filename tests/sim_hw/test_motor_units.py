import numpy as np
import pytest
from fesd.signals.voluntary.expansion import Reference
from fesd.signals.voluntary.indices import Indices, Options
from fesd.sim_hw.tissue import motor_units
from fesd.sim_hw.tissue.motor_units import TYPES, contraction, unit_potential
from scipy import integrate, signal, special


def indices_of(emg, rate_hz, standardize=None, **options):
    indices = Indices(len(emg), rate_hz, Options(ar_order=0, **options), standardize)
    table = indices.feed(emg)
    return {name: table[rows] for name, rows in indices.rows.items()}


def test_units_fire_at_the_published_rates_and_together_give_full_force():
    made = contraction(0, duration_s=5, rate_hz=1000)
    assert len(made.units) == 100
    for kind, rate_hz in zip(TYPES, (48, 32, 26, 16), strict=True):
        intervals_s = np.concatenate([np.diff(u.firings_s) for u in made.units if u.kind is kind])
        assert 1 / intervals_s.mean() == pytest.approx(rate_hz, rel=0.05)
        assert intervals_s.std() / intervals_s.mean() == pytest.approx(0.4, rel=0.15)
    assert made.force_pct_mvc[1000:].mean() == pytest.approx(100, rel=0.05)


def test_the_conductor_is_the_sum_over_a_units_fibres():
    per_m, half_m = 100.0, np.sqrt(3) * 0.0005
    power = integrate.quad(lambda r: special.k0(per_m * r) ** 2 * r, 0.008 - half_m, 0.008 + half_m)[0]
    expected = np.sqrt(500 * power) / (50e-6 * special.k0(per_m * 50e-6))
    assert motor_units._conductor_gain(np.array([per_m]), 0.008, 500) == pytest.approx(expected, rel=0.01)


def test_a_deeper_unit_is_smaller_and_slower():
    shapes = [unit_potential(TYPES[0], depth_m, 5000, 3)[0] for depth_m in (0.004, 0.013)]
    f_hz, (shallow, deep) = signal.periodogram(shapes, 5000)
    assert deep.sum() < shallow.sum() / 4
    assert f_hz @ deep / deep.sum() < 0.7 * f_hz @ shallow / shallow.sum()


def test_potentials_travel_at_the_units_velocities():
    emg = contraction(0, duration_s=2, rate_hz=2000, electrodes=4).emg_mV
    assert 3.4 < np.nanmedian(indices_of(emg, 2000, array="bipolar", spacing_mm=10)["cv"]) < 4.3


def test_tight_grouping_lowers_the_mean_frequency():
    loose, tight = (contraction(0, spread=s, duration_s=4, rate_hz=2000).emg_mV for s in (1.0, 0.05))
    assert indices_of(tight, 2000)["mpf"].mean() < 0.95 * indices_of(loose, 2000)["mpf"].mean()


@pytest.mark.parametrize("recruitment", [False, True])
def test_intermittent_recruitment_makes_tremor_and_a_positive_g(recruitment):
    g = []
    for seed in range(4):
        made = contraction(seed, spread=0.8, recruitment=recruitment, rate_hz=2000)
        start = indices_of(made.emg_mV[:, :20_000], 2000)
        reference = Reference.of(np.array([start["arv"], start["mpf"]]))
        g.append(indices_of(made.emg_mV[:, -16_000:], 2000, reference.standardize)["g1"][0, -50:])
        f_hz, power = signal.periodogram(made.force_pct_mvc[-20_000:], 2000, detrend="linear")
        assert (power[np.isclose(f_hz, 2)] > 0.5 * power.sum()) == recruitment
    assert (np.mean(np.array(g) > 0) > 0.9) == recruitment
