import numpy as np
import pytest
from fesd.signals.evoked.cutting import Montage
from fesd.signals.evoked.features import FEATURES, measure
from fesd.signals.evoked.indices import ForceIndex
from fesd.signals.evoked.monitor import Monitor
from fesd.signals.quality import Flag
from scipy import optimize, signal

INTERVALS_S = (0.003, 0.005, 0.008, 0.015)


def monitor(bench, over=(0,), timing_s=0.0, voluntary=False, **keys):
    return Monitor(Montage(bench.RATE_HZ, over, **keys), timing_s=timing_s, voluntary=voluntary)


def column(reports, name):
    return np.concatenate([report.features[:, (*FEATURES, "velocity").index(name)] for report in reports])


def index(reports, name, row=0):
    return np.array([getattr(report.indices, name)[row] for report in reports])


def flags(reports):
    return np.concatenate([report.responses.flags for report in reports])


def test_features_match_the_closed_form_of_a_gaussians_derivative(bench):
    t_s = 0.002 + np.arange(116) / bench.RATE_HZ
    found = dict(zip(FEATURES, measure(4 * bench.wave(t_s)[None], bench.RATE_HZ, 0.002)[0], strict=True))
    onset_s = optimize.brentq(lambda t: bench.wave(t) - 0.05, 0.002, 0.0075)
    assert found["amplitude"] == pytest.approx(4, rel=0.01)
    assert found["latency_ms"] == pytest.approx(1000 * onset_s, abs=0.02)
    assert (found["peak_ms"], found["trough_ms"], found["peak_gap_ms"]) == pytest.approx(
        (7.5, 10.5, 3), abs=0.02
    )
    assert found["slope"] == pytest.approx(1.8 / (7.5 - 1000 * onset_s), rel=0.01)
    # Its power goes as ω² exp(−ω²σ²), whose mean is 2 / (σ √π).
    assert found["mean_hz"] == pytest.approx(1 / (np.pi**1.5 * bench.WIDTH_S), rel=0.005)
    analytic = signal.hilbert(bench.wave(t_s), 4096)
    instant_hz = (
        np.gradient(np.unwrap(np.angle(analytic)))[np.abs(analytic).argmax()] * bench.RATE_HZ / 2 / np.pi
    )
    assert found["instant_hz"] == pytest.approx(instant_hz, rel=0.01)


def test_the_second_m_wave_is_recovered_from_under_the_first(bench):
    times_s, gaps_s = bench.train(4.5, INTERVALS_S)
    emg = bench.emg(times_s, np.where(gaps_s > 0, 100 * gaps_s, 4.0), 4.5)
    reports = bench.run(monitor(bench, intervals_s=INTERVALS_S), emg, bench.table(times_s, gaps_s))
    gaps_s = np.concatenate([report.responses.pulses[:, 3] for report in reports])
    assert set(gaps_s) == {0, *INTERVALS_S}
    np.testing.assert_allclose(column(reports, "amplitude"), np.where(gaps_s > 0, 100 * gaps_s, 4), rtol=0.05)
    np.testing.assert_allclose(reports[-2].indices.terms[0], [0.3, 0.2, 0.3, 0.7, 2.5], atol=0.03)


def test_fi_2nd_follows_its_definition(bench):
    times_s, gaps_s = bench.train(8, INTERVALS_S)
    left = np.where(times_s < 4, 1.0, np.interp(gaps_s, (0, *INTERVALS_S), (1, 0.2, 0.4, 0.6, 0.8)))
    emg = bench.emg(times_s, np.where(gaps_s > 0, 3.0, 4.0) * left, 8)
    fi_2nd = index(
        bench.run(monitor(bench, intervals_s=INTERVALS_S), emg, bench.table(times_s, gaps_s)), "fi_2nd"
    )
    assert np.isnan(fi_2nd[:4]).all()
    assert fi_2nd[6] == pytest.approx(0, abs=0.01)
    assert fi_2nd[-2] == pytest.approx(1 - (0.04 + 0.16 + 0.36 + 0.64) / 4, abs=0.01)


def test_velocity_is_the_spacing_over_the_delay(bench):
    times_s, _ = bench.train(1)
    emg = [bench.emg(times_s, 4, 1, delay_s=delay_s) for delay_s in (0, 0.01 / 4.3)]
    speeds = column(bench.run(monitor(bench, (0, 0), spacing_m=0.01), emg, bench.table(times_s)), "velocity")
    np.testing.assert_allclose(speeds[::2], 4.3, rtol=0.02)


@pytest.mark.parametrize("block", [1, 37, 2500, 7001])
def test_blocks_of_any_size_give_the_result_of_the_whole(bench, block):
    duration_s = 2.7 if block == 1 else 5.3
    times_s, gaps_s = bench.train(duration_s, INTERVALS_S)
    emg = [bench.emg(times_s, 4 - 0.2 * times_s, duration_s, delay_s=d, seed=int(d > 0)) for d in (0, 0.002)]
    keys = {"intervals_s": INTERVALS_S, "spacing_m": 0.01, "late_s": (0.028, 0.04)}
    whole, pieces = (
        bench.run(monitor(bench, (0, 0), 0.005, True, **keys), emg, bench.table(times_s, gaps_s), size)
        for size in (None, block)
    )
    assert np.isfinite(index(whole, "fi_2nd")).any()
    for a, b in zip(whole, pieces, strict=True):
        for x, y in zip(*((r.features, r.voluntary, r.late, *r.indices) for r in (a, b)), strict=True):
            np.testing.assert_array_equal(x, y)


def test_another_muscles_artefact_inside_the_window_is_blanked(bench):
    times_s, _ = bench.train(1)
    emg = bench.emg(times_s, 1, 1) + bench.emg(times_s + 0.016, 0, 1, artefact=20)
    table = np.vstack((bench.table(times_s), bench.table(times_s + 0.016, channel=1)))
    np.testing.assert_allclose(
        column(bench.run(monitor(bench, channels=2), emg, table), "amplitude"), 1, rtol=0.03
    )


def test_a_window_ends_at_the_next_pulse_of_a_fast_train(bench):
    times_s, _ = bench.train(1, period_s=0.01667)
    reports = bench.run(monitor(bench), bench.emg(times_s, 2, 1, artefact=30), bench.table(times_s))
    np.testing.assert_allclose(column(reports, "amplitude"), 2, rtol=0.02)


def test_pulses_timed_on_another_clock_are_moved_onto_their_artefacts(bench):
    times_s, gaps_s = bench.train(4.5, INTERVALS_S)
    errors_s = np.random.default_rng(1).uniform(-0.008, 0.008, len(times_s))[np.cumsum(gaps_s == 0) - 1]
    emg = bench.emg(times_s, np.where(gaps_s > 0, 0.5, 4), 4.5, artefact=9, delay_s=-0.001)
    reports = bench.run(monitor(bench, timing_s=0.012), emg, bench.table(times_s + errors_s, gaps_s))
    second = np.concatenate([report.responses.pulses[:, 3] for report in reports]) > 0
    np.testing.assert_allclose(column(reports, "amplitude"), np.where(second, 0.5, 4), rtol=0.04)
    np.testing.assert_allclose(column(reports, "peak_ms"), 6.5, atol=0.6)


def test_strength_is_the_share_of_the_fresh_amplitude_while_intensity_swings(bench):
    times_s, _ = bench.train(40)
    levels = 0.7 + 0.25 * np.sin(times_s * 2)
    emg = bench.emg(times_s, 5 * levels**2 * np.where(times_s < 25, 1, 0.6), 40)
    strength = index(bench.run(monitor(bench), emg, bench.table(times_s, levels=levels)), "strength")
    np.testing.assert_allclose(strength[20:50], 1, atol=0.01)
    np.testing.assert_allclose(strength[58:], 0.6, atol=0.01)


CHANGES = {
    "steps down": lambda t, muscle, rng: np.interp(t // 6, range(5), (0.9, 0.8, 0.6, 0.45, 0.9)),
    "drifts down": lambda t, muscle, rng: 0.9 - t / 60,
    "wanders": lambda t, muscle, rng: (
        0.5 + 0.4 * np.cos(t * 1.3 + muscle * 1.6) + rng.normal(0, 0.01, len(t))
    ),
    "neighbour joins": lambda t, muscle, rng: np.where(t > 18, 0.9, 0.0) if muscle else np.full(len(t), 0.6),
    "neighbour leaves": lambda t, muscle, rng: (
        np.clip(2.5 - t / 10, 0, 0.9) if muscle else np.full(len(t), 0.6)
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_intensity_is_never_reported_as_fatigue(bench, change):
    """Steep recruitment, a quarter of crosstalk of either sign, and no fatigue at all."""
    times_s, gaps_s = bench.train(30, INTERVALS_S)
    rng, emg, tables = np.random.default_rng(0), 0, []
    for muscle, gain in enumerate((1, 0.25, -0.25 * (change == "neighbour joins") - 0.1)):
        levels = np.clip(CHANGES[change](times_s - gaps_s, muscle, rng), 0, 1)
        levels[gaps_s > 0] = levels[np.flatnonzero(gaps_s > 0) - 1]
        sizes = gain * 5 / (1 + np.exp((0.5 - levels) / 0.06)) * np.where(gaps_s > 0, 0.7, 1) * (levels > 0)
        emg += bench.emg(times_s + 0.0012 * muscle, sizes, 30, artefact=3 * levels, seed=muscle)
        tables.append(bench.table(times_s + 0.0012 * muscle, gaps_s, levels, muscle))
    reports = bench.run(monitor(bench, channels=3, intervals_s=INTERVALS_S), emg, np.vstack(tables))
    assert not (index(reports, "strength") < 0.96).any()
    assert not (index(reports, "fi_2nd") > 0.06).any()
    assert change == "drifts down" or np.isfinite(index(reports, "strength")).sum() > 10


SPOILERS = {
    Flag.CLIPPED: lambda x, t_s: np.clip(x, -1.2, 1.2),
    Flag.FLAT: lambda x, t_s: 0 * x + 0.3,
    Flag.HUM: lambda x, t_s: x / 2 + 0.3 * np.sin(2 * np.pi * 59.95 * t_s),
    Flag.MISSING: lambda x, t_s: np.nan * x,
}


@pytest.mark.parametrize("flag", SPOILERS)
def test_a_spoilt_channel_is_flagged_and_never_reported_as_fatigue(bench, flag):
    times_s, gaps_s = bench.train(12, INTERVALS_S)
    emg, t_s = bench.emg(times_s, 4, 12), np.arange(60_000) / bench.RATE_HZ
    emg = np.where(t_s < 6, emg, SPOILERS[flag](emg, t_s))
    reports = bench.run(monitor(bench, intervals_s=INTERVALS_S), emg, bench.table(times_s, gaps_s))
    assert not flags(reports[:11]).any()
    assert (flags(reports[13:-1]) & flag).all()
    assert not (index(reports, "strength") < 0.98).any()
    assert not (index(reports, "fi_2nd") > 0.03).any()
    assert np.isnan(index(reports, "strength")[-3])


def test_an_artefact_that_saturates_the_amplifier_leaves_its_m_wave_usable(bench):
    times_s, _ = bench.train(2)
    emg = np.clip(bench.emg(times_s, 4, 2, artefact=400), -5, 5)
    assert not flags(bench.run(monitor(bench), emg, bench.table(times_s))).any()


def test_a_stimulating_electrode_that_falls_off_gives_no_estimate(bench):
    times_s, gaps_s = bench.train(12, INTERVALS_S)
    emg = bench.emg(times_s, 4 * (times_s < 6), 12, noise=0.02)
    reports = bench.run(monitor(bench, intervals_s=INTERVALS_S), emg, bench.table(times_s, gaps_s))
    assert not (index(reports, "strength") < 0.97).any()
    assert np.isnan([index(reports, name)[-2] for name in ("strength", "fi_2nd", "amplitude")]).all()


def test_voluntary_emg_is_recovered_between_pulses(bench):
    times_s, gaps_s = bench.train(8, INTERVALS_S)
    levels = 0.7 + 0.2 * np.sin(times_s - gaps_s)
    band = signal.butter(2, (30, 250), "bandpass", fs=bench.RATE_HZ, output="sos")
    effort = signal.sosfilt(band, np.random.default_rng(2).normal(0, 0.3, 40_000)) * (
        np.arange(40_000) > 20_000
    )
    emg = bench.emg(times_s, 5 * levels, 8) + effort
    reports = bench.run(monitor(bench, voluntary=True), emg, bench.table(times_s, gaps_s, levels))
    left = np.concatenate([report.voluntary[0] for report in reports])
    assert left.shape == emg.shape
    assert left[:20_000].std() < 0.02 * emg[:20_000].std()
    assert np.abs(left[22_000:]).mean() == pytest.approx(np.abs(effort[22_000:]).mean(), rel=0.1)
    assert np.corrcoef(left[22_000:], effort[22_000:])[0, 1] > 0.7


def test_fi_counts_from_rest_and_starts_anew_at_another_intensity():
    meter = ForceIndex()
    course = [(0, 5)] * 4 + [(0.9, 105)] * 4 + [(0.9, 80)] + [(0.5, 45)] * 4 + [(0.9, 65)] * 3
    found = [
        meter.feed(at / 2, np.array([level]), np.full(9, force)) for at, (level, force) in enumerate(course)
    ]
    np.testing.assert_allclose(found[6:], [0, 0, 0.25, np.nan, np.nan, 0, 0, np.nan, np.nan, 0.4])
