import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.signals.units import decompose
from fesd.signals.units.decoder import UnitDecoder
from fesd.signals.units.decoding import decode_all
from fesd.signals.units.filters import UnitFilters
from fesd.signals.units.screening import busiest_start, span
from fesd.signals.units.trains import contamination, rate_of_agreement
from fesd.sim_hw.array_emg import record


def learn(emg, rate_hz, **options):
    names = tuple(map(str, range(len(emg))))
    return decompose.learn(emg, rate_hz, names, ("",) * len(emg), **options)


def decode(filters, *blocks):
    return decode_all(UnitDecoder(filters), blocks, filters.rate_hz)


def agreements(found, units, truth_s):
    """A row per found unit, a column per true one."""
    return np.array([[rate_of_agreement(found.of(u), true_s) for true_s in truth_s] for u in range(units)])


@pytest.fixture(scope="module")
def made():
    return record((4, 2), 3, 8, snr_dB=20, seed=1)


@pytest.fixture(scope="module")
def filters(made):
    return learn(made.emg[:, :8192], made.rate_hz)


def test_agreement_forgives_a_constant_lag_and_counts_both_kinds_of_error():
    true_s = np.cumsum(np.random.default_rng(0).uniform(0.08, 0.12, 10))
    found_s = np.append(true_s[2:] + 0.012, 5.0)
    assert rate_of_agreement(found_s, true_s) == pytest.approx(8 / (8 + 2 + 1))


def test_contamination_is_0_for_one_cell_and_1_for_chance():
    intervals_s = np.random.default_rng(0).exponential(0.02, 20_000)
    assert contamination(np.cumsum(intervals_s)) == pytest.approx(1, abs=0.1)
    assert contamination(np.cumsum(intervals_s + 0.004)) == 0


def test_each_unit_is_found_once_also_where_nothing_was_learned(made, filters):
    table = agreements(decode(filters, made.emg), len(filters.units), made.discharges_s)
    assert table.shape == (3, 3)
    assert table.max(axis=0).min() > 0.95


def test_times_are_those_of_the_action_potentials_peak(made, filters):
    found, power = decode(filters, made.emg), np.square(made.emg).sum(axis=0)
    for unit in range(3):
        at = np.round(found.of(unit)[1:-1] * made.rate_hz).astype(int)
        assert abs(power[at[:, None] + np.arange(-40, 41)].mean(axis=0).argmax() - 40) <= 0.005 * made.rate_hz


def test_small_blocks_give_what_one_block_gives(made, filters):
    cuts = np.cumsum(np.random.default_rng(0).integers(0, 60, 300))
    whole, pieces = decode(filters, made.emg), decode(filters, *np.split(made.emg, cuts, axis=1))
    assert pieces.unit.tolist() == whole.unit.tolist()
    assert pieces.t_s == pytest.approx(whole.t_s)


def test_scale_offset_a_dead_channel_a_hole_and_another_rate_do_no_harm():
    made = record((4, 2), 3, 5, snr_dB=20, rate_hz=10_000, seed=1)
    emg = made.emg * 1e-5 + np.arange(8)[:, None]
    emg[0], emg[:, 20_000:20_050] = 7, np.nan
    filters = learn(emg, 10_000, rounds=2)
    assert agreements(decode(filters, emg), len(filters.units), made.discharges_s).max(axis=0).min() > 0.9


@pytest.mark.parametrize("kind", ["gaussian", "spiky", "bursts", "mains"])
def test_noise_gives_no_units(kind):
    rng, t_s = np.random.default_rng(0), np.arange(7000) / 2000
    noise = rng.standard_t(2, (6, 7000)) if kind == "spiky" else rng.normal(size=(6, 7000))
    noise *= 1 + 5 * (kind == "bursts") * (np.sin(2 * np.pi * 5 * t_s) > 0.8)
    noise += 50 * (kind == "mains") * np.sin(2 * np.pi * 50 * t_s) ** 3
    assert learn(noise, 2000).units == ()


def test_what_cannot_be_decomposed_is_named(made):
    for emg, rate_hz, words in (
        (made.emg[:, :2000], 2048, "too short"),
        (0 * made.emg + 1, 2048, "silent"),
        (made.emg[:1] * [[1], [2], [0]], 2048, "rank-deficient"),
        (made.emg[:1], 2048, "analyze spikes"),
        (made.emg, 100, "at least 500 Hz"),
    ):
        with pytest.raises(InputError, match=words):
            learn(emg, rate_hz)


def test_saved_filters_come_back_and_other_files_are_refused(filters):
    text = filters.model_dump_json()
    assert UnitFilters.parse(text, "f") == filters
    for wrong, words in (
        (text.replace('"version":1', '"version":2'), "has version 2"),
        (text.replace('"weights":[[', '"weights":[[0,', 1), "a column per channel"),
        (text[:-9], "does not hold motor-unit filters"),
        ("[" * 100_000, "does not hold motor-unit filters"),
    ):
        with pytest.raises(InputError, match=words):
            UnitFilters.parse(wrong, "f")


def test_the_busiest_stretch_is_found_and_cut_out():
    signal = np.random.default_rng(0).normal(size=(2, 1000))
    signal[:, 600:800] *= 5
    blocks = np.split(signal, 20, axis=1)
    assert busiest_start(blocks, 200) == 600
    assert np.array_equal(span(blocks, 610, 777), signal[:, 610:777])


def test_filters_from_the_first_half_of_real_emg_find_the_reference_units_in_the_second(data):
    with np.load(data / "hdemg_vastus_lateralis.npz") as file:
        emg, samples, units = file["emg"].astype(float), file["spike_sample"], file["spike_unit"]
    half = emg.shape[1] // 2
    filters = learn(emg[:, :half], 2048, rounds=3)
    truth_s = [(samples[(units == unit) & (samples >= half)] - half) / 2048 for unit in range(5)]
    table = agreements(decode(filters, emg[:, half:]), len(filters.units), truth_s)
    assert np.sum(table.max(axis=0) >= 0.85) >= 4
    assert np.sum(table > 0.3, axis=0).max() == 1
