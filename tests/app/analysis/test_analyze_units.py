import json

import numpy as np
import pytest
from fesd.app.cli import run
from fesd.signals.units.trains import nearest_gap_s, rate_of_agreement
from fesd.sim_hw import array_emg, mixtures
from fesd.sim_hw.nerve import cuff


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(words, status=0):
        with pytest.raises(SystemExit) as end:
            run(["analyze", *words.split(), "--json"])
        result = json.loads(capsys.readouterr().out)
        assert end.value.code == status, result
        return result

    return call


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_ica_writes_each_source_at_every_sample(analyze, tmp_path):
    sources = mixtures.pulse_trains(periodic=False, samples=4000)
    np.savez("in.npz", fs=500, emg=mixtures.MIXING @ sources + 100)
    assert analyze("ica in.npz --csv out.csv --figure out.svg")["notes"] == []
    rows = table("out.csv")
    assert rows.dtype.names == ("t_s", "source_0", "source_1", "source_2")
    assert rows["t_s"] == pytest.approx(np.arange(4000) / 500)
    found = [rows[f"source_{k}"] for k in range(3)]
    assert np.corrcoef(sources, found)[:3, 3:].max(axis=1).min() > 0.99
    assert "<svg" in (tmp_path / "out.svg").read_text()


def test_units_are_saved_and_found_again_in_another_file(analyze):
    made = array_emg.record((4, 2), 3, 8, snr_dB=20, seed=1)
    np.savez("all.npz", fs=2048, emg=made.emg)
    np.savez("late.npz", fs=2048, emg=made.emg[:, 8192:])
    assert analyze("units all.npz --learn 0 4 --save f.json --figure out.svg")["learned_s"] == [0, 4]
    units = analyze("units late.npz --use f.json --csv out.csv")["units"]
    rows = table("out.csv")
    for unit in units:
        assert rows["t_s"][rows["unit"] == unit["unit"]].tolist() == unit["times_s"]
    for true_s in made.discharges_s:
        assert max(rate_of_agreement(np.array(u["times_s"]), true_s[true_s > 4] - 4) for u in units) > 0.9
    assert "8 channels" in analyze("units late.npz --use f.json --channel 0-3", 2)["error"]


def test_spikes_are_listed_by_unit_with_their_samples(analyze):
    made = cuff.record(cuff.THREE_FIBRES, 2, snr=10)
    np.savez("in.npz", fs=25_000, eng=made.eng_uV)
    assert len(analyze("spikes in.npz --csv out.csv --figure out.svg")["units"]) == 3
    rows = table("out.csv")
    assert np.mean(nearest_gap_s(made.spikes_s[0], rows["sample"][rows["unit"] == 0] / 25_000) < 1e-4) > 0.95


def test_a_long_file_is_learned_where_it_is_busy_and_searched_everywhere(analyze, monkeypatch):
    monkeypatch.setattr("fesd.signals.spikes.sort.MAX_VALUES", 25_000)
    made = cuff.record(cuff.THREE_FIBRES[:1], 2, snr=10)
    np.savez("in.npz", fs=25_000, eng=np.concatenate((np.zeros(50_000), made.eng_uV)))
    result = analyze("spikes in.npz")
    assert result["learned_s"][0] >= 2 and "busiest stretch" in result["notes"][0]
    assert result["units"][0]["times_s"] == pytest.approx(2 + made.spikes_s[0], abs=1e-4)


def test_noise_is_no_error_but_gives_nothing(analyze, tmp_path):
    np.savez("in.npz", fs=2000, emg=np.random.default_rng(0).normal(size=(3, 7000)))
    for command in ("units", "spikes"):
        assert analyze(f"{command} in.npz --csv out.csv --figure out.svg")["units"] == []
        assert (tmp_path / "out.csv").read_text() == "t_s,unit,sample,size\n"
    assert "Gaussian noise" in analyze("ica in.npz")["notes"][0]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("ica in.npz --csv in.npz", "is an input"),
        ("units in.npz --csv a --save a", "another output"),
        ("spikes in.npz --figure out.doc", "must end in"),
        ("spikes in.npz --save nowhere/t.json", "folder that exists"),
        ("units in.npz --learn 9 12", "within the file's 0 to 3.5 s"),
        ("units in.npz --learn nan 2", "within the file's"),
        ("units in.npz --band 500 20", "The band must"),
        ("spikes in.npz --use in.npz", "does not hold spike templates"),
        ("spikes in.npz --threshold nan", "--threshold"),
        ("ica in.npz --sources 4", "--sources must"),
    ],
)
def test_bad_flags_are_refused_before_the_work(analyze, words, named):
    np.savez("in.npz", fs=2000, emg=np.random.default_rng(0).normal(size=(3, 7000)))
    assert named in analyze(words, 2)["error"]
