import contextlib
import json

import numpy as np
import pytest
from fesd.app.cli import run
from scipy import signal


@pytest.fixture
def analyze(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            run(["analyze", "emg", *map(str, arguments)])
        printed = capsys.readouterr().out
        with contextlib.suppress(ValueError):
            printed = json.loads(printed)
        return end.value.code, printed

    return call


@pytest.fixture
def trial(tmp_path):
    sos = signal.butter(2, (30, 150), "bandpass", fs=1111, output="sos")
    emg = 900 + 400 * signal.sosfilt(sos, np.random.default_rng(0).standard_normal((2, 15 * 1111)))
    force = 50 + 4 * np.sin(2 * np.pi * 2 * np.arange(emg.shape[1]) / 1111)
    np.savez(tmp_path / "trial.npz", emg=emg, force=force, fs=1111, names=["$x^$", "[b]_b"])
    return tmp_path / "trial.npz"


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, deletechars="")


def test_the_csv_agrees_with_plain_numpy_and_scipy(analyze, trial, tmp_path):
    code, summary = analyze(trial, "--band", 20, 450, "--csv", tmp_path / "o.csv", "--json")
    table, x = read(tmp_path / "o.csv"), np.load(trial)["emg"][1]
    f_hz, power = signal.welch(x, 1111, nperseg=555)
    band = (f_hz >= 20) & (f_hz <= 450)
    assert (code, len(table)) == (0, 148)
    np.testing.assert_allclose(np.diff(table["t_s"]), 0.1, atol=0.001)
    assert table["arv_1"].mean() == pytest.approx(np.abs(x - x.mean()).mean(), rel=0.01)
    assert table["mpf_1"].mean() == pytest.approx(np.average(f_hz[band], weights=power[band]), rel=0.02)
    assert summary["g1_positive_share"] == pytest.approx(np.mean(table["g1"][23:] > 0))
    assert summary["notes"] == []


def test_the_spectrum_the_map_and_the_figure_are_reachable_and_names_stay_text(analyze, trial, tmp_path):
    outputs = ("--csv", tmp_path / "o.csv", "--figure", tmp_path / "o.svg")
    code, printed = analyze(trial, "--force", "force", "--ar-spectrum", "--ar-order", 20, *outputs)
    table = read(tmp_path / "o.csv")
    f_hz, power = signal.welch(np.load(trial)["emg"][1], 1111, nperseg=111)
    assert code == 0 and "[b]_b" in printed
    assert table["gabor_2hz"][70] == pytest.approx(4, rel=0.02)
    grid_hz = range(10, 215, 5)
    found = sum(table[f"ar_1_{at_hz}hz"].mean() for at_hz in grid_hz)
    assert found == pytest.approx(np.interp(grid_hz, f_hz, power).sum(), rel=0.05)
    assert "$x^$" in (tmp_path / "o.svg").read_text()


def test_a_dead_file_gives_flags_and_no_fatigue(analyze, tmp_path):
    np.savez(tmp_path / "dead.npz", emg=np.full(20_000, 0.1), fs=1000)
    code, summary = analyze(tmp_path / "dead.npz", "--json", "--figure", tmp_path / "o.png")
    assert (code, summary["g1_mean"], summary["channels"][0]["flagged"]) == (0, None, {"flat": 1})


def test_a_reference_taken_at_rest_is_pointed_out(analyze, trial):
    emg = np.load(trial)["emg"] - 900
    np.savez(trial, emg=np.hstack([emg / 50, emg]), fs=1111)
    assert "--reference" in analyze(trial, "--json")[1]["notes"][0]
    assert not any("G(L1)" in note for note in analyze(trial, "--json", "--reference", 16, 26)[1]["notes"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--reference", 14, 30), "reference must cover"),
        (("--window", 20), "less than one window"),
        (("--figure", "o.doc"), ".png"),
        (("--column", 0), "grid"),
        (("--force", "torque"), "torque"),
        (("--array", "bipolar"), "spacing"),
    ],
)
def test_bad_flags_are_refused(analyze, trial, arguments, words):
    code, result = analyze(trial, "--json", *arguments)
    assert code == 2 and words in result["error"]


def test_the_input_is_never_overwritten(analyze, trial):
    before = trial.read_bytes()
    assert analyze(trial, "--csv", trial)[0] == 2
    assert trial.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "spans"),
    [
        ("fatigue_calf_sustained", [(3, 13, 243.6), (90, 100, 202.6)]),
        ("fatigue_biceps_cyclic", [(1, 21, 82.1), (100, 120, 65.2)]),
    ],
)
def test_real_fatigue_meets_the_reference_frequencies(analyze, data, tmp_path, name, spans):
    _, summary = analyze(data / f"{name}.npz", "--band", 20, 450, "--csv", tmp_path / "o.csv", "--json")
    table = read(tmp_path / "o.csv")
    for first_s, last_s, expected_hz in spans:
        rows = table[(table["t_s"] >= first_s) & (table["t_s"] <= last_s)]
        assert np.average(rows["mpf_0"], weights=rows["rms_0"] ** 2) == pytest.approx(expected_hz, rel=0.02)
        assert np.median(rows["mpf_0"]) == pytest.approx(expected_hz, rel=0.05)
    assert summary["channels"][0]["mpf_slope_hz_min"] < -5


def test_a_real_grid_meets_the_reference_conduction_velocity(analyze, data, tmp_path):
    path = data / "hdemg_vastus_lateralis.npz"
    _, summary = analyze(path, "--column", 2, "--array", "monopolar", "--csv", tmp_path / "o.csv", "--json")
    table = read(tmp_path / "o.csv")
    held = table[(table["t_s"] >= 10) & (table["t_s"] <= 20)]
    assert np.nanmedian(held["cv_5"]) == pytest.approx(-3.87, rel=0.02)
    assert np.nanmedian(held["cv_r_5"]) == pytest.approx(0.90, rel=0.02)
    assert summary["speed_m_s"] == pytest.approx(3.87, rel=0.05)
