import csv
import gzip
import json

import h5py
import numpy as np
import pyedflib
import pytest
from fesd.protocol.errors import InputError
from fesd.records.export import csv as csv_export
from fesd.records.export.formats import export
from fesd.records.files import open_signals
from fesd.records.recording import open_recording

MARKS = ["=1+1", '<b>µ,"x"', "two\nlines\x14\0"]
LOST = slice(1000, 1200)
EMG = np.random.default_rng(0).normal(size=(2, 2500)).astype(np.float32) * np.float32([[1], [300]])
EMG[:, 5] = 0
ANGLES = np.linspace(-20, 20, 100, dtype=np.float32)


@pytest.fixture
def recording(recorder):
    """EMG from 0.1 s with a gap of 0.2 s, angles from 0.3 s, a doublet at 1.5 s, and marks at 2 s."""
    made = recorder()
    for first in (*range(0, LOST.start, 100), *range(LOST.stop, 2500, 100)):
        made.frame("emg", EMG[:, first : first + 100], 0.1 + first / 1000, first)
    for index, angle in enumerate(ANGLES):
        made.frame("angles", [angle], 0.3 + index / 50, index, valid=index != 40)
    made.pulse(1.5, 1, 12.5)
    made.pulse(1.503, 1, 12.5, interval_s=0.003)
    for text in MARKS:
        made.event(2.0, "mark", text=text)
    return open_recording(made.close())


def with_gap():
    expected = EMG.astype(float)
    expected[:, LOST] = np.nan
    return expected


def read_bdf(path):
    with pyedflib.EdfReader(str(path)) as file:
        headers = file.getSignalHeaders()
        signals = [file.readSignal(index) for index in range(len(headers))]
        return (
            headers,
            signals,
            [(round(t, 4), round(d, 4), str(x)) for t, d, x in zip(*file.readAnnotations(), strict=True)],
        )


def test_edflib_reads_the_bdf_within_one_step_on_one_time_base(recording, tmp_path):
    export(recording, tmp_path / "out.bdf")
    headers, signals, annotations = read_bdf(tmp_path / "out.bdf")
    assert [(h["label"], h["dimension"], h["sample_frequency"]) for h in headers] == [
        ("ECR", "mV", 1000),
        ("FCU", "mV", 1000),
        ("flexion", "deg", 50),
    ]
    expected = [*np.nan_to_num(with_gap()), np.where(np.arange(100) == 40, 0, ANGLES)]
    for header, values, wanted, first in zip(headers, signals, expected, (100, 100, 15), strict=True):
        step = (header["physical_max"] - header["physical_min"]) / (2**24 - 1)
        assert step < np.abs(wanted).max() / 7e6
        assert np.abs(values[first : first + len(wanted)] - wanted).max() <= step
    assert set(annotations) == {
        (1.1, 0.2, "gap: emg, 200 samples lost"),
        (1.1, 0.02, "gap: angles, 1 samples invalid"),
        (1.5, -1, "pulse: FCU, 12.5 mA, 200 us"),
        (1.503, -1, "pulse: FCU, 12.5 mA, 200 us, 3 ms after the first"),
        (2, -1, "mark: =1+1"),
        (2, -1, 'mark: <b>µ,"x"'),
        (2, -1, "mark: two lines "),
    }


def test_bdf_keeps_a_drifting_sensor_and_many_pulses_in_time_with_the_emg(recorder, tmp_path):
    made, slow = recorder(), 1.001
    for second in range(120):
        made.frame("emg", np.zeros((2, 1000)), second / slow, 1000 * second)
        made.frame("angles", (second + np.arange(50) / 50) * slow, second * slow, 50 * second)
    for index in range(500):
        made.pulse(110 + index / 500, 0, index)
    done = export(open_recording(made.close()), tmp_path / "out.bdf")
    _, signals, annotations = read_bdf(tmp_path / "out.bdf")
    # The sensor measures the host's time; left alone, it would be 0.23 s off by then.
    assert signals[2][115 * 50] == pytest.approx(115 / slow, abs=0.06)
    assert [onset for onset, *_ in annotations] == pytest.approx(
        (110 + np.arange(500) / 500) * slow, abs=1e-3
    )
    assert "samples of 'angles' are repeated or left out" in done.notes[0]


def test_bdf_takes_rates_that_fit_no_record_and_names_that_fit_no_label(recorder, tmp_path):
    names = ["vastus_lateralis_1_distal_µ", "vastus_lateralis_2_distal_µ"]
    made = recorder(
        streams=[
            {"topic": "emg", "channels": names, "units": ["µV", "µV"], "rate_hz": 1259.2593},
            {"topic": "force", "channels": ["grip"], "units": ["N"], "rate_hz": 148.1481},
            {"topic": "mwave", "channels": ["offset_s", "size"], "units": ["s", "mV"], "rate_hz": 0},
        ]
    )
    made.frame("emg", EMG, 0)
    made.frame("force", np.arange(1, 291), 0)
    made.frame("mwave", [[0.5], [2.25]], 1)
    export(open_recording(made.close()), tmp_path / "out.bdf")
    headers, signals, annotations = read_bdf(tmp_path / "out.bdf")
    assert len({header["label"] for header in headers}) == 3
    assert (headers[0]["sample_frequency"], headers[0]["dimension"]) == (
        pytest.approx(1259.2593, rel=1e-6),
        "uV",
    )
    assert signals[0][:2500] == pytest.approx(EMG[0], abs=1e-6)
    assert set(np.round(signals[2])) == set(range(291))
    assert signals[2][250] == pytest.approx(1 + 250 / headers[2]["sample_frequency"] * 148.1481, abs=0.5)
    assert annotations == [(1.5, -1, "mwave: size 2.25 mV")]


def test_hdf5_holds_everything_exactly_and_without_filters(recording, tmp_path):
    export(recording, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5") as file:
        emg = file["streams/emg"]
        np.testing.assert_array_equal(emg["data"], with_gap())
        assert emg["t_s"][:] == pytest.approx(0.1 + np.arange(2500) / 1000)
        assert (list(emg.attrs["units"]), emg.attrs["rate_hz"], emg["data"].compression) == (
            ["mV", "mV"],
            1000,
            None,
        )
        assert (emg["gap_t_s"][0], emg["gap_duration_s"][0]) == pytest.approx((1.1, 0.2))
        assert file["pulses/t_s"][:] == pytest.approx([1.5, 1.503])
        assert [json.loads(text)["text"] for text in file["events/json"]] == MARKS
        assert json.loads(file["metadata"][()])["rig"]["channels"][1]["name"] == "FCU"


def test_csv_gives_back_each_sample_at_its_time_and_marks_as_text(recording, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_export, "_CELLS", 500)
    export(recording, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))

    def column(name):
        return np.array([(row["t_s"], row[name]) for row in rows if row[name]], float).T

    t_s, values = column("emg: FCU (mV)")
    kept = np.isfinite(with_gap()[1])
    assert values.astype(np.float32).tolist() == EMG[1, kept].tolist()
    assert t_s == pytest.approx(0.1 + np.flatnonzero(kept) / 1000, abs=1e-6)
    assert column("pulse: current_mA (mA)").tolist() == [[1.5, 1.503], [12.5, 12.5]]
    assert (np.diff(column("t_s")[0]) > 0).all()
    events = [row["event"] for row in rows if row["event"]]
    assert {"mark: =1+1", 'mark: <b>µ,"x"', "gap: emg, 200 samples lost"} <= set(events)


def test_csv_puts_events_that_came_out_of_order_at_their_own_times(recorder, tmp_path):
    made = recorder(
        streams=[{"topic": "unit_times", "channels": ["offset_s", "unit"], "units": ["s", ""], "rate_hz": 0}]
    )
    made.frame("unit_times", [[0.5, 0.25], [0, 1]], 1)
    export(open_recording(made.close()), tmp_path / "out.csv")
    rows = (tmp_path / "out.csv").read_text().splitlines()[1:]
    assert [row.strip(",") for row in rows] == ["1.250000,0.25,1.0", "1.500000,0.5,0.0"]


@pytest.mark.parametrize("ending", [".bdf", ".h5", ".csv"])
def test_an_export_opens_like_the_recording(recording, tmp_path, ending):
    export(recording, tmp_path / f"out{ending}")
    file = open_signals(tmp_path / f"out{ending}")
    emg, angles = file.select(), file.select(["angles"])
    assert (emg.names, emg.units, emg.rate_hz, angles.rate_hz) == (("ECR", "FCU"), ("mV", "mV"), 1000, 50)
    assert (emg.start_s, angles.start_s) == pytest.approx((0.1, 0.3))
    np.testing.assert_allclose(emg.read(), with_gap(), atol=2e-4)
    assert np.flatnonzero(np.isnan(angles.read())).tolist() == [40]


def test_bids_has_the_fields_and_files_that_the_specification_requires(recording, tmp_path):
    root, name = tmp_path / "study", "sub-01_ses-a_task-circle"
    export(recording, root, bids_name=name)
    (root / "dataset_description.json").write_text("edited")
    export(recording, root, bids_name="sub-02_task-circle")
    assert (root / "dataset_description.json").read_text() == "edited"
    folder = root / "sub-01/ses-a/emg"
    sidecar = json.loads((folder / f"{name}_emg.json").read_text())
    required = {
        "EMGPlacementScheme",
        "EMGReference",
        "PowerLineFrequency",
        "RecordingType",
        "SoftwareFilters",
    }
    assert required <= sidecar.keys()
    assert (sidecar["TaskName"], sidecar["SamplingFrequency"]) == ("circle", 1000)
    assert (folder / f"{name}_channels.tsv").read_text() == "name\ttype\tunits\nECR\tEMG\tmV\nFCU\tEMG\tmV\n"
    assert len(read_bdf(folder / f"{name}_emg.bdf")[0]) == 2
    assert "1.500000\t0\tpulse\tFCU\t12.5\t200\t0\tn/a\n" in (folder / f"{name}_events.tsv").read_text()
    with gzip.open(folder / f"{name}_recording-angles_physio.tsv.gz", "rt") as file:
        assert file.readline() == "0.300000\t-20.0\n"


def test_an_export_replaces_nothing_unasked_and_never_the_recording(recording, tmp_path):
    out, link = tmp_path / "out.csv", tmp_path / "link.h5"
    out.write_text("mine")
    link.symlink_to(recording.paths[0])
    with pytest.raises(InputError, match="--force"):
        export(recording, out)
    with pytest.raises(InputError, match="the recording itself"):
        export(recording, link, force=True)
    assert out.read_text() == "mine"
    export(recording, out, topics=["angles"], force=True)
    assert out.read_text().startswith("t_s,angles: flexion (deg),pulse")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.xlsx", {}, "names no format"),
        ("out.csv", {"topics": ["force"]}, "no stream 'force'"),
        ("study", {"bids_name": "../sub-01_task-a"}, "no BIDS name"),
        ("study", {"bids_name": "sub-01_task-a", "topics": ["angles"]}, "needs the stream 'emg'"),
    ],
)
def test_a_refused_export_leaves_nothing(recording, tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        export(recording, tmp_path / name, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["recordings"]
