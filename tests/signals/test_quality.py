import numpy as np
import pytest
from fesd.signals.quality import Flag, QualityMeter, flag_names, hum_hz
from scipy import signal


def emg(rate_hz, seconds=10, seed=0):
    sos = signal.butter(2, (30, 150), "bandpass", fs=rate_hz, output="sos")
    x = signal.sosfilt(sos, np.random.default_rng(seed).standard_normal(round(seconds * rate_hz)))
    return x / x.std()


def flags_of(x, rate_hz):
    x = np.atleast_2d(x).astype(float)
    return QualityMeter(len(x), rate_hz).feed(x)


def share(flags, flag):
    return np.mean(flags & flag > 0, axis=-1)


@pytest.mark.parametrize("rate_hz", [1000, 1259.2593, 5000])
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_clean_emg_is_not_flagged_at_any_rate_or_scale(rate_hz, scale):
    assert np.mean(flags_of(scale * (emg(rate_hz, 30) + 7), rate_hz) > 0) < 0.01


@pytest.mark.parametrize("counts", [1, 2, 5, 20])
def test_coarse_steps_are_not_clipping(counts):
    assert share(flags_of(np.rint(counts * emg(2000)), 2000), Flag.CLIPPED) < 0.03


@pytest.mark.parametrize("f_hz", [20, 100, 97, 250])
def test_a_sine_is_not_clipping(f_hz):
    assert not flags_of(np.sin(2 * np.pi * f_hz * np.arange(10_000) / 2000), 2000).any()


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize("limits", [(-1.5, 1.5), (-9, 1), (-0.3, 0.3)])
def test_clipping_is_flagged(rate_hz, limits):
    assert share(flags_of(np.clip(emg(rate_hz), *limits), rate_hz), Flag.CLIPPED) > 0.9


def test_a_dead_stretch_is_flat_and_a_gap_is_missing():
    x = emg(1000)
    x[2000:4000], x[6000] = 3.3, np.nan
    flags = flags_of(x, 1000)[0]
    assert (flags[20:38] == Flag.FLAT).all()
    assert np.flatnonzero(flags & Flag.MISSING).tolist() == [58, 59, 60]
    assert flag_names(Flag.FLAT | Flag.HUM) == ["flat", "hum"]


@pytest.mark.parametrize(("f_hz", "mains_hz"), [(50, 50), (49.7, 50), (60, 60), (60.3, 60)])
def test_hum_is_found_with_its_frequency(f_hz, mains_hz):
    x = emg(2048) + 1.2 * np.sin(2 * np.pi * f_hz * np.arange(20_480) / 2048)
    assert share(flags_of(x, 2048), Flag.HUM) > 0.9
    assert hum_hz(x, 2048) == mains_hz


@pytest.mark.parametrize("pulse_rate_hz", [10, 20, 25, 30, 50])
def test_a_pulse_train_is_neither_hum_nor_clipping(pulse_rate_hz):
    since_s = np.arange(25_000) / 5000 % (1 / pulse_rate_hz) - 0.01
    x = since_s / 0.002 * np.exp(-((since_s / 0.002) ** 2) / 2) + 0.003 * emg(5000, 5)
    assert not flags_of(x, 5000).any()


@pytest.mark.parametrize("size", [1, 37, 1000])
def test_flags_do_not_depend_on_the_blocks(size):
    x = emg(1999.5, 3)
    x = np.stack([np.clip(x, -2, 2), x + np.sin(np.arange(len(x)) * 2 * np.pi * 50 / 1999.5)])
    meter = QualityMeter(2, 1999.5)
    pieces = [meter.feed(x[:, start : start + size]) for start in range(0, x.shape[1], size)]
    np.testing.assert_array_equal(np.hstack(pieces), flags_of(x, 1999.5))


def test_the_saturated_channels_of_a_real_stimulation_trial_are_flagged(data):
    trial = np.load(data / "fes_trains_right_arm.npz")
    flags = flags_of(trial["emg"], 2000)
    saturated = np.abs(trial["emg"]).max(axis=1) > 5.45
    np.testing.assert_array_equal(share(flags, Flag.CLIPPED) > 0, saturated)
    assert not share(flags, Flag.HUM).any()


def test_real_hum_is_flagged_and_real_clean_emg_is_not(data):
    assert (flags_of(np.load(data / "emg_60hz_interference.npz")["emg"], 2000)[0, :38] == Flag.HUM).all()
    assert np.mean(flags_of(np.load(data / "fatigue_calf_sustained.npz")["emg"], 2000) > 0) < 0.01
