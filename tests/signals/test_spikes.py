import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.signals.spikes import sort
from fesd.signals.spikes.decoder import SpikeDecoder
from fesd.signals.spikes.detect import envelope
from fesd.signals.spikes.templates import Templates
from fesd.signals.units.decoding import decode_all
from fesd.signals.units.trains import nearest_gap_s
from fesd.sim_hw.nerve.cuff import THREE_FIBRES, record


def learn(signal, rate_hz):
    signal = np.atleast_2d(signal)
    return sort.learn(signal, rate_hz, tuple(map(str, range(len(signal)))), ("",) * len(signal))


def decode(templates, *blocks):
    return decode_all(SpikeDecoder(templates), map(np.atleast_2d, blocks), templates.rate_hz)


def recalls(found, units, truth_s, tolerance_s=0.0003):
    """A row per true unit, a column per found one."""
    return np.array(
        [[np.mean(nearest_gap_s(t, found.of(u)) < tolerance_s) for u in range(units)] for t in truth_s]
    )


def assert_sorted(templates, signal, truth_s, least, tolerance_s=0.0003):
    found = decode(templates, signal)
    table = recalls(found, len(templates.units), truth_s, tolerance_s)
    assert sorted(table.argmax(axis=1)) == list(range(len(templates.units)))
    assert table.max(axis=1).min() >= least
    assert len(found.t_s) <= 1.03 * sum(map(len, truth_s))


@pytest.fixture(scope="module")
def templates():
    return learn(record(THREE_FIBRES, 5, snr=6).eng_uV, 25_000)


def test_three_fibres_are_sorted_untold_in_a_recording_not_learned_on(templates):
    made = record(THREE_FIBRES, 5, snr=6, seed=1)
    assert_sorted(templates, made.eng_uV, made.spikes_s, 0.9)


@pytest.mark.parametrize(
    ("fibres", "snr", "rate_hz"), [(1, 8, 25_000), (2, 10, 44_100), (3, 60, 20_000), (3, 1e6, 25_000)]
)
def test_the_number_of_units_is_right_at_any_noise_rate_scale_and_offset(fibres, snr, rate_hz):
    made = record(THREE_FIBRES[:fibres], 3, snr, rate_hz)
    signal = 2 - 1e-6 * made.eng_uV
    assert_sorted(learn(signal, rate_hz), signal, made.spikes_s, 0.93)


def test_slow_spikes_of_either_sign_on_several_channels_are_sorted():
    rng, x = np.random.default_rng(0), np.arange(-60, 60) / 7
    pulse = np.exp(-(x**2) / 2) - 0.4 * np.exp(-((x - 2) ** 2) / 8)
    signal, truth_s = rng.normal(size=(3, 60_000)), []
    signal[2] = 0
    for gains in ((10, 0, 0), (-10, 0, 0), (6, 12, 0)):
        starts = np.cumsum(rng.integers(400, 1200, 60))
        for start in starts:
            signal[:, start : start + 120] += np.outer(gains, pulse)
        truth_s.append((starts + pulse.argmax()) / 10_000)
    assert_sorted(learn(signal, 10_000), signal, truth_s, 0.88, 0.0005)


def test_wavelets_find_more_faint_spikes_than_an_amplitude_threshold_at_equal_false_alarms():
    made = record(THREE_FIBRES[:1], 8, snr=3.5)
    near = nearest_gap_s(np.arange(len(made.eng_uV)) / 25_000, made.spikes_s[0]) < 0.001
    at = np.round(made.spikes_s[0] * 25_000).astype(int)[:, None] + np.arange(-5, 6)

    def recall(strength):
        noise = strength[~near]
        tenth_highest = np.sort(noise[: len(noise) // 100 * 100].reshape(-1, 100).max(axis=1))[-10]
        return np.mean(strength[at].max(axis=1) > tenth_highest)

    assert recall(envelope(made.eng_uV[None], 25_000, 120).strength) > recall(np.abs(made.eng_uV)) + 0.1


def test_small_blocks_give_what_one_block_gives(templates):
    signal = record(THREE_FIBRES, 1, snr=6, seed=2).eng_uV
    cuts = np.cumsum(np.random.default_rng(0).integers(0, 90, 300))
    whole, pieces = decode(templates, signal), decode(templates, *np.split(signal, cuts))
    assert pieces.unit.tolist() == whole.unit.tolist()
    assert pieces.t_s == pytest.approx(whole.t_s)


@pytest.mark.parametrize("kind", ["gaussian", "spiky", "bursts", "coarse"])
def test_noise_gives_no_units(kind):
    rng = np.random.default_rng(0)
    noise = rng.standard_t(3, 50_000) if kind == "spiky" else rng.normal(size=50_000)
    noise *= 1 + 5 * (kind == "bursts") * (np.sin(np.arange(50_000) / 300) > 0.7)
    assert learn(np.round(0.3 * noise) if kind == "coarse" else noise, 25_000).units == ()


@pytest.mark.parametrize(
    ("signal", "rate_hz", "words"),
    [
        (np.arange(900.0), 25e3, "too short"),
        (np.ones(20_000), 25e3, "silent"),
        (np.arange(900.0), 100, "rate is 100"),
    ],
)
def test_what_cannot_be_sorted_is_named(signal, rate_hz, words):
    with pytest.raises(InputError, match=words):
        learn(signal, rate_hz)


def test_saved_templates_come_back_and_a_damaged_file_is_refused(templates):
    text = templates.model_dump_json()
    assert Templates.parse(text, "t") == templates
    with pytest.raises(InputError, match="equally long"):
        Templates.parse(text.replace('"waveform":[[', '"waveform":[[0,', 1), "t")


def test_both_marked_units_of_a_needle_recording_are_found_in_different_groups(data):
    with np.load(data / "spikes_diaphragm_needle.npz") as file:
        emg, marks, units = file["emg"].astype(float), file["mark_sample"], file["mark_unit"]
    templates = learn(emg, 25_000)
    truth_s = [(marks[units == unit] + 132) / 25_000 for unit in (1, 2)]
    table = recalls(decode(templates, emg), len(templates.units), truth_s, 0.0005)
    assert table.max(axis=1).min() >= 0.9
    assert table[0].argmax() != table[1].argmax()
