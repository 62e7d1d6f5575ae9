import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.signals.quality import Flag
from fesd.signals.voluntary import gabor
from fesd.signals.voluntary.autoregression import ar_spectrum, reflection_coefficients
from fesd.signals.voluntary.expansion import ROWS, Expansion, Reference, RunningReference
from fesd.signals.voluntary.indices import Indices, Options
from scipy import linalg, signal

KIRYU_K = (0.72, -0.91, -0.42, -0.03, -0.02)


def emg(channels, rate_hz, seconds, seed=0):
    sos = signal.butter(2, (30, 150), "bandpass", fs=rate_hz, output="sos")
    noise = np.random.default_rng(seed).standard_normal((channels, round(seconds * rate_hz)))
    return signal.sosfilt(sos, noise)


def travelling(electrodes, rate_hz, velocity_m_s, spacing_mm, seconds=3):
    source = emg(1, rate_hz, seconds)[0]
    delays_s = np.arange(electrodes)[:, None] * spacing_mm / 1000 / velocity_m_s
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(len(source), 1 / rate_hz) * delays_s)
    return np.fft.irfft(np.fft.rfft(source) * turns, len(source))


def measure(x, rate_hz, **options):
    indices = Indices(len(x), rate_hz, Options(**options))
    table = indices.feed(x)
    return {name: table[rows] for name, rows in indices.rows.items()}


def denominator(reflection):
    a = np.empty(0)
    for k in reflection:
        a = np.append(a - k * a[::-1], k)
    return np.append(1, -a)


@pytest.mark.parametrize("rate_hz", [500, 1259.2593, 5000])
def test_a_sine_on_an_offset_gives_the_closed_forms(rate_hz):
    found = measure(2048 + 3 * np.sin(2 * np.pi * 87 * np.arange(4000)[None] / rate_hz), rate_hz)
    # A window holds 17.8 cycles, and at 500 Hz under six samples of each.
    np.testing.assert_allclose(found["arv"], 6 / np.pi, rtol=0.02)
    np.testing.assert_allclose(found["rms"], 3 / np.sqrt(2), rtol=0.01)
    np.testing.assert_allclose(found["mpf"], 87, rtol=0.001)
    np.testing.assert_allclose(found["mdf"], 87, rtol=0.005)


def test_frequencies_agree_with_scipy_spectrogram():
    x = emg(2, 5000, 5)
    f_hz, _, power = signal.spectrogram(x, 5000, "hann", 1024, 524)
    band = (f_hz >= 10) & (f_hz <= 210)
    f_hz, power = f_hz[band], power[:, band]
    found = measure(x, 5000)
    np.testing.assert_allclose(found["mpf"], f_hz @ power / power.sum(axis=1), rtol=1e-9)
    medians_hz = [np.interp(p.sum() / 2, p.cumsum(), f_hz + 2500 / 1024) for p in power[0].T]
    np.testing.assert_allclose(found["mdf"][0], medians_hz, rtol=1e-9)


def test_windows_do_not_drift_at_a_fractional_rate():
    centres_s = Indices(1, 1925.9259, Options()).centres_s(36_000, 36_001)
    assert centres_s == pytest.approx(3600.1024, abs=0.001)


@pytest.mark.parametrize("sizes", [(1,), (7, 0, 300), (2500,)])
def test_every_index_is_the_same_in_blocks_of_any_size(sizes):
    x = travelling(5, 777.7, 4, 10, 12) + 0.02 * emg(5, 777.7, 12, 1)
    x[0, 3000], x[4, 5000:5400] = np.nan, 0

    def fresh():
        options = Options(array="monopolar", spacing_mm=10)
        return Indices(5, 777.7, options, RunningReference(4, 24, 2, 50).standardize)

    whole, indices = fresh().feed(x, np.array([0.3])), fresh()
    blocks = np.split(x, np.cumsum(np.resize(sizes, x.shape[1]))[: 3 * x.shape[1] // sum(sizes)], axis=1)
    pieces = [indices.feed(block, np.array([0.3])) for block in blocks]
    assert np.isfinite(whole).any(axis=1).all()
    np.testing.assert_allclose(np.hstack(pieces), whole, rtol=1e-7, atol=1e-9)


def test_reflection_coefficients_recover_kiryus_test_signal():
    y = signal.lfilter([1], denominator(KIRYU_K), np.random.default_rng(0).standard_normal(100_000))
    found = reflection_coefficients(y, 5)
    np.testing.assert_allclose(found, KIRYU_K, atol=0.01)
    r = signal.correlate(y, y)[len(y) - 1 : len(y) + 5]
    np.testing.assert_allclose(
        found, [linalg.solve_toeplitz(r[:p], r[1 : p + 1])[-1] for p in range(1, 6)], atol=0.005
    )


def test_the_ar_spectrum_is_the_filters_response_to_white_noise():
    f_hz, response = signal.freqz(1, denominator(KIRYU_K), 4096, fs=1000)
    rms = np.sqrt(np.sum(signal.lfilter([1], denominator(KIRYU_K), signal.unit_impulse(5000)) ** 2))
    found = ar_spectrum(np.array(KIRYU_K), np.array(rms), f_hz, 1000)
    np.testing.assert_allclose(found, np.abs(response) ** 2 / 500, rtol=1e-6)


def test_rising_amplitude_in_fixed_noise_fakes_a_change_of_the_coefficients():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], denominator(KIRYU_K), rng.standard_normal(20_000))
    y = y / y.std() * np.linspace(0, 5, len(y)) + rng.normal(0, 0.1, len(y))
    k2 = measure(y[None], 5000)["k2"][0]
    assert k2[0] > -0.6
    assert k2[-1] == pytest.approx(KIRYU_K[1], abs=0.03)


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize("velocity_m_s", [2.5, -4, 6])
@pytest.mark.parametrize(("array", "channels"), [("monopolar", 3), ("monopolar", 6), ("bipolar", 2)])
def test_conduction_velocity_is_that_of_a_travelling_wave(rate_hz, velocity_m_s, array, channels):
    found = measure(travelling(channels, rate_hz, velocity_m_s, 5), rate_hz, array=array, spacing_mm=5)
    np.testing.assert_allclose(found["cv"], velocity_m_s, rtol=0.02)
    np.testing.assert_allclose(found["speed"], abs(velocity_m_s), rtol=0.02)


def test_crosstalk_has_no_double_differential_and_no_velocity():
    found = measure(np.repeat(emg(1, 2000, 2), 3, axis=0), 2000, array="bipolar", spacing_mm=10)
    assert (found["dd"] == 0).all()
    assert np.isnan(found["speed"]).all()


def test_unrelated_channels_give_no_velocity():
    assert np.isfinite(measure(emg(2, 2000, 10), 2000, array="bipolar", spacing_mm=10)["cv"]).mean() < 0.02


def test_compensation_ignores_the_pair_that_straddles_the_innervation_zone():
    distances = np.abs(np.arange(5) * 10 - 14)
    x = travelling(27, 2000, 4, 1)[distances]
    found = measure(x, 2000, array="monopolar", spacing_mm=10)
    assert (found["arv"][1] < 0.4 * found["arv"][3]).all()
    np.testing.assert_allclose(found["arv_max"][0], found["arv"][3], rtol=0.1)
    np.testing.assert_allclose(found["mpf_min"][0], found["mpf"][3], rtol=0.1)


def test_a_clipped_electrode_flags_both_of_its_differences():
    x = travelling(4, 2000, 4, 10)
    x[1] = np.clip(x[1], -x.std(), x.std())
    flags = measure(x, 2000, array="monopolar", spacing_mm=10)["flags"].astype(int)
    assert (flags & Flag.CLIPPED > 0).mean(axis=1).round().tolist() == [1, 1, 0]


@pytest.mark.parametrize("channels", [1, 2, 20])
def test_the_expansion_agrees_with_the_covariances_eigenvectors(channels):
    series = np.random.default_rng(0).normal(size=(2, channels, 80))
    found = dict(zip(ROWS, Expansion(channels).feed(series), strict=True))
    assert np.isnan(found["g1"][:23]).all()
    covariance = np.cov(series[..., -24:].reshape(-1, 24))
    values, vectors = linalg.eigh(covariance)
    for j in (1, 2):
        loadings = np.abs(vectors[:, -j]) * np.sqrt(values[-j] / np.diag(covariance))
        arv, mpf = loadings.reshape(2, channels).mean(axis=1)
        names = (f"lambda{j}", f"l{j}_arv", f"l{j}_mpf", f"g{j}")
        assert [found[name][-1] for name in names] == pytest.approx([values[-j], arv, mpf, arv - mpf])
    assert found["g1_share"][-1] == np.mean(found["g1"][-50:] > 0)
    assert found["g1_mean"][-1] == pytest.approx(found["g1"][-50:].mean())


def test_a_flagged_channel_has_no_say_in_the_expansion():
    series = np.random.default_rng(0).normal(size=(2, 3, 40))
    series[:, 2, ::10] = np.nan
    np.testing.assert_allclose(Expansion(3).feed(series), Expansion(2).feed(series[:, :2]))


def test_the_reference_interval_is_standardized_to_zero_mean_and_unit_deviation():
    series = np.random.default_rng(0).normal(50, 7, (2, 2, 100))
    scaled = Reference.of(series).standardize(series)
    np.testing.assert_allclose([scaled.mean(axis=-1) + 1, scaled.std(axis=-1)], 1)


@pytest.mark.parametrize(("pause", "gain"), [(60, 2), (0, 10)])
def test_each_new_effort_gets_its_own_reference(pause, gain):
    effort = np.random.default_rng(0).normal(10, 1, (2, 1, 200))
    series = np.concatenate([effort, np.full((2, 1, pause), np.nan), gain * effort], axis=-1)
    scaled = RunningReference(1, 100, 10, 50).standardize(series)
    assert np.isfinite(scaled[..., 110:200]).all()
    np.testing.assert_allclose(scaled[..., -200:], scaled[..., :200])


@pytest.mark.parametrize("rate_hz", [50, 1259.2593, 5000])
@pytest.mark.parametrize("row", [4, 14])
def test_the_gabor_map_reads_a_tremors_amplitude_at_its_frequency(rate_hz, row):
    f_hz = gabor.F_HZ[row]
    force = 500 + 3 * np.sin(2 * np.pi * f_hz * np.arange(round(12 * rate_hz)) / rate_hz)[None]
    wavelets, in_blocks = gabor.GaborMap(rate_hz), gabor.GaborMap(rate_hz)
    found = np.hstack([wavelets.feed(force), wavelets.finish()])
    assert found.shape[1] == 120
    gaussian = np.exp(-((6 * (f_hz / gabor.F_HZ - 1)) ** 2) / 2)
    np.testing.assert_allclose(found[1:, 60], 3 * gaussian, atol=0.03)
    pieces = [in_blocks.feed(block) for block in np.array_split(force, 701, axis=1)]
    np.testing.assert_allclose(np.hstack([*pieces, in_blocks.finish()]), found, atol=1e-9)


def test_real_stimulation_without_a_log_is_not_taken_for_voluntary_emg(data):
    flags = measure(np.load(data / "fes_trains_right_arm.npz")["emg"], 2000)["flags"].astype(int)
    assert (flags & Flag.STIMULATED).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"band_hz": (200, 20)}, "must rise"),
        ({"band_hz": (float("nan"), 20)}, "must rise"),
        ({"band_hz": (600, 900)}, "nothing above"),
        ({"band_hz": (20, 21)}, "widen the band"),
        ({"window_s": 0.005}, "lengthen"),
        ({"window_s": float("inf")}, "at most 30"),
        ({"step_s": 0}, "step"),
        ({"ar_order": 99}, "AR order"),
        ({"spacing_mm": 10}, "both"),
        ({"array": "bipolar", "spacing_mm": 0.01}, "1 to 50 mm"),
        ({"array": "monopolar", "spacing_mm": 10}, "3 channels"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, words):
    with pytest.raises(InputError, match=words):
        Indices(2, 1000, Options(**options))
