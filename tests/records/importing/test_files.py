import struct
import tracemalloc
import wave

import edfio
import h5py
import nptdms
import numpy as np
import pyedflib.highlevel
import pytest
import scipy.io
import scipy.io.wavfile
from fesd.protocol.errors import InputError
from fesd.records.files import open_signals
from fesd.records.importing.formats import c3d, mat
from fesd.records.importing.statistics import describe
from fesd.records.table import write_csv

DATA = np.round(np.random.default_rng(0).normal(size=(2, 600)) * 1000)
NAMES = ["soleus", "tibialis"]


def save_mat(path, data, **options):
    fields = {"emg": data.T, "Fs": 200, "labels": np.array(NAMES, object), "events": [1, 2, 3]}
    scipy.io.savemat(path, {"trial": fields} if options.pop("struct", False) else fields, **options)


def save_mat73(path, data):
    with h5py.File(path, "w", userblock_size=512) as file:

        def add(name, values, kind):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        add("emg", data, "double")
        add("fs", [[200.0]], "double")
        texts = [add(f"#refs#/{name}", np.array([[ord(c)] for c in name], "u2"), "char") for name in NAMES]
        add("names", np.array([texts], h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, data):
    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = 200
        file.create_dataset("trial/emg", data=data.T, compression="gzip", compression_opts=0).attrs[
            "names"
        ] = NAMES


def save_compound(path, data):
    with h5py.File(path, "w") as file:
        file["table"] = np.rec.fromarrays([np.arange(data.shape[1]) * 5.0, *data], names=["time_ms", *NAMES])


def save_tdms(path, data):
    with nptdms.TdmsWriter(path) as file:
        for part in np.array_split(data, 30, axis=1):
            properties = {"wf_increment": 0.005, "unit_string": "Volts"}
            file.write_segment(
                [nptdms.ChannelObject("run", n, row, properties) for n, row in zip(NAMES, part, strict=True)]
            )


def save_edf(path, data):
    top = 2**23 if path.suffix == ".bdf" else 2**15
    limits = {"physical_min": -top, "physical_max": top - 1, "digital_min": -top, "digital_max": top - 1}
    headers = pyedflib.highlevel.make_signal_headers(NAMES, sample_frequency=200, **limits)
    pyedflib.highlevel.write_edf(str(path), data.astype(np.int32), headers, digital=True)


def save_wav24(path, data):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 3, 200, 0, "NONE", ""))
        file.writeframes(data.T.astype("<i4", order="C").view("u1").reshape(-1, 4)[:, :3].tobytes())


def save_c3d(path, data):
    file = pytest.importorskip("ezc3d").c3d()
    for group, rate_hz, labels in (("POINT", 20, ["heel"]), ("ANALOG", 200, NAMES)):
        file["parameters"][group]["RATE"]["value"], file["parameters"][group]["LABELS"]["value"] = (
            [rate_hz],
            labels,
        )
    file["data"]["points"] = np.ones((4, 1, data.shape[1] // 10)) * np.reshape([1, 2, 3, 1], (4, 1, 1))
    file["data"]["analogs"] = data[None]
    file.write(str(path))


WRITERS = {
    "plain.npz": lambda path, data: np.savez(path, emg=data, fs=200, names=NAMES),
    "packed.npz": lambda path, data: np.savez_compressed(path, emg=data.astype(">i2"), fs=200, names=NAMES),
    "fortran.npz": lambda path, data: np.savez(path, emg=np.asfortranarray(data), fs=[200], names=NAMES),
    "plain.mat": save_mat,
    "packed.mat": lambda path, data: save_mat(path, data, do_compression=True),
    "struct.mat": lambda path, data: save_mat(path, data, struct=True),
    "v73.mat": save_mat73,
    "plain.h5": save_hdf5,
    "table.h5": save_compound,
    "run.tdms": save_tdms,
    "plain.edf": save_edf,
    "plain.bdf": save_edf,
    "int16.wav": lambda path, data: scipy.io.wavfile.write(path, 200, data.T.astype("i2")),
    "int24.wav": save_wav24,
    "float.wav": lambda path, data: scipy.io.wavfile.write(path, 200, data.T.astype("f4")),
    "gait.c3d": save_c3d,
}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(mat, "STREAMED_BYTES", 1000)
    monkeypatch.setattr(c3d, "_PIECE_BYTES", 2000)

    def save(name, data=DATA):
        WRITERS[name](tmp_path / name, data)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", WRITERS)
def test_what_a_library_wrote_reads_back_in_blocks_of_any_size(saved, name):
    file = open_signals(saved(name))
    signals = file.select()
    assert (signals.rate_hz, signals.samples) == (200, 600)
    assert list(signals.names) == NAMES or name.endswith(".wav")
    np.testing.assert_array_equal(signals.read(), DATA)
    blocks = list(file.select(["1", "0"]).blocks(256))
    assert [block.shape[1] for block in blocks] == [256, 256, 88]
    np.testing.assert_array_equal(np.hstack(blocks), DATA[::-1])


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_refused_or_says_so_and_gives_only_true_samples(saved, name):
    path = saved(name)
    whole = path.read_bytes()
    for size in (3, 40, 300, len(whole) // 2, len(whole) * 3 // 4):
        path.write_bytes(whole[:size])
        try:
            signals = open_signals(path).select()
            values = signals.read()
        except InputError:
            continue
        assert signals.notes
        assert ((values == DATA[: len(values), : signals.samples]) | np.isnan(values)).all()


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "plain.mat", "plain.h5", "float.wav"])
def test_a_long_file_is_not_held_in_memory(saved, name):
    data = np.zeros((2, 3_000_000))
    data[:, ::2] = 2
    path = saved(name, data)
    tracemalloc.start()
    channels = describe(open_signals(path))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (channels[0].samples, channels[0].sd) == (3_000_000, pytest.approx(1))
    assert peak < data.nbytes / 2


def test_edf_channels_keep_their_own_rates_and_a_pause_keeps_its_length(tmp_path):
    signals = [
        edfio.EdfSignal(DATA[0], 200, label="EMG", physical_dimension="uV"),
        edfio.EdfSignal(DATA[1, :30], 10),
    ]
    raw = edfio.Edf(signals, annotations=[]).to_bytes()
    (tmp_path / "a.edf").write_bytes(raw.replace(b"EDF+C", b"EDF+D").replace(b"+2\x14\x14", b"+4\x14\x14"))
    file = open_signals(tmp_path / "a.edf")
    assert [(c.rate_hz, c.unit, c.samples) for c in file.channels] == [(200, "uV", 1000), (10, "", 50)]
    np.testing.assert_allclose(file.select().read()[0], np.insert(DATA[0], 400, [np.nan] * 400), atol=0.1)


def test_a_wav_with_an_extensible_header_and_no_size_reads(tmp_path):
    form = struct.pack("<HHIIHHHHII12x", 0xFFFE, 2, 200, 1600, 8, 32, 22, 32, 3, 3)
    head = b"RIFF\0\0\0\0WAVELIST\3\0\0\0abc\0fmt \x28\0\0\0" + form + b"data\0\0\0\0"
    (tmp_path / "a.wav").write_bytes(head + DATA.T.astype("<f4").tobytes())
    np.testing.assert_array_equal(open_signals(tmp_path / "a.wav").select().read(), DATA)


def test_c3d_is_read_past_a_wrong_count_in_its_parameters(saved):
    path = saved("gait.c3d")
    raw = bytearray(path.read_bytes())
    at = raw.index(b"FRAMES") + 10
    assert raw[at] == 60
    raw[at] = 7
    path.write_bytes(raw)
    np.testing.assert_array_equal(open_signals(path).select().read(), DATA)


def test_c3d_gives_its_markers_on_request(saved):
    points = open_signals(saved("gait.c3d"), key="points").select()
    assert (points.names, points.rate_hz) == (("heel: X", "heel: Y", "heel: Z"), 20)
    assert points.read().tolist() == [[1] * 60, [2] * 60, [3] * 60]


def test_mat_files_of_labchart_and_delsys_give_each_channel_its_own_rate(tmp_path):
    labchart = {
        "data": np.r_[DATA[0], DATA[1, :60]],
        "datastart": [[1], [601]],
        "dataend": [[600], [660]],
        "samplerate": [[200], [20]],
        "titles": NAMES,
        "unittext": ["V"],
        "unittextmap": [[1], [1]],
    }
    padded = np.arange(600) < [[600], [60]]
    delsys = {
        "Data": DATA * padded,
        "Time": np.arange(600) / [[200], [20]] * padded,
        "Fs": [200, 20],
        "Channels": NAMES,
    }
    for variables in (labchart, delsys):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        file = open_signals(tmp_path / "a.mat")
        assert [(c.name, c.rate_hz, c.samples) for c in file.channels] == [
            ("soleus", 200, 600),
            ("tibialis", 20, 60),
        ]
        assert file.select(["tibialis"]).read()[0].tolist() == DATA[1, :60].tolist()


def test_sweeps_and_side_arrays_keep_their_shape(tmp_path):
    np.savez(tmp_path / "a.npz", emg=DATA.reshape(2, 3, 200), t_ms=np.arange(200) / 2 - 5, stim=[1, 2])
    file = open_signals(tmp_path / "a.npz")
    assert (len(file.channels), file.channels[0].rate_hz) == (6, 2000)
    assert (file.array("emg").shape, file.array("stim").tolist(), file.array("stim_s")) == (
        (2, 3, 200),
        [1, 2],
        None,
    )


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"emg": np.array([{"a": 1}], object), "fs": 1}, "pickled"),
        ({"emg": np.zeros((5000, 2)), "fs": 1}, "transposed"),
        ({"emg": DATA * 1j, "fs": 1}, "real numbers"),
        ({"emg": DATA, "fs": -5}, "above 0"),
        ({"emg": DATA, "fs": np.nan}, "above 0"),
        ({"emg": DATA}, "--rate"),
    ],
)
def test_an_unfit_npz_is_refused_with_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        open_signals(tmp_path / "a.npz").select()


def test_a_changed_byte_in_an_npz_is_noticed(saved):
    path = saved("plain.npz")
    path.write_bytes(path.read_bytes().replace(DATA[1, -4:].tobytes(), bytes(32)))
    with pytest.raises(InputError, match="CRC"):
        open_signals(path).select().read()


def test_hdf5_is_refused_when_too_deep_and_leads_to_no_other_file(saved, tmp_path):
    with h5py.File(tmp_path / "deep.h5", "w") as file:
        file["/".join("a" * 40)] = DATA
    with pytest.raises(InputError, match="32 levels"):
        open_signals(tmp_path / "deep.h5")
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["loop"], file["other"] = file, h5py.ExternalLink(saved("plain.h5"), "trial/emg")
        file.create_dataset("raw", (100,), "u1", external=[(tmp_path / "deep.h5", 0, 100)])
    with pytest.raises(InputError, match="no array"):
        open_signals(tmp_path / "links.h5")


def test_channels_are_chosen_by_name_number_range_or_pattern(saved):
    file = open_signals(saved("plain.npz"))
    for asked in (["SOLEUS", "1"], ["0-1"], ["*s"], ["soleus,tibialis"], ["emg"]):
        assert list(file.select(asked).names) == NAMES
    with pytest.raises(InputError, match="no channel '2'; it has 'soleus', 'tibialis'"):
        file.select(["2"])


def test_the_standard_deviation_survives_a_large_offset(saved):
    assert describe(open_signals(saved("plain.npz", DATA + 1e12)))[0].sd == pytest.approx(DATA[0].std())


@pytest.mark.parametrize(
    ("name", "channel", "expected", "first", "sd"),
    [
        ("delsys_discover170.csv", "0", (1259.2593, "mV", 200), 0.0018463, 0.002394),
        ("delsys_discover164_link.csv", "0", (1925.9259, "mV", 250), -0.0297093, 0.001712),
        ("delsys_emgworks.csv", "0", (1259.259, "V", 2519), 0, 1.895e-4),
        ("vicon_nexus_devices.csv", "EMG1", (2000, "V", 2109), -2.61e-5, 9.506e-5),
        ("biometrics_5Nmar.txt", "RF", (1000, "mV", 6563), 0.0037, 0.004853),
        ("labchart.txt", "EMG", (100, "mV", 4932), 0.6476563, 0.2195),
        ("opensignals_emg_bursts.h5", "channel_3", (1000, "counts", 28519), 32718, 1375),
        ("motion_analysis_gait.c3d", "RTIB", (1000, "V", 4870), None, 0.1523),
    ],
)
def test_vendors_files_give_their_reference_values(data, name, channel, expected, first, sd):
    signals = open_signals(data / "vendor" / name).select([channel])
    values = signals.read()[0]
    assert (signals.rate_hz, signals.units[0], signals.samples) == expected
    assert values.std() == pytest.approx(sd, rel=5e-4)
    assert first is None or values[0] == first


def test_a_written_table_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    rows = [["=1+1", -1.5], ["a;@b", np.nan], np.array([[0.1, np.nan]])]
    assert write_csv(tmp_path / "out.csv", ["-x", "y"], rows) == 3
    assert (tmp_path / "out.csv").read_text() == "'-x,y\n'=1+1,-1.5\na;'@b,\n0.1,\n"


def test_a_table_that_fails_leaves_the_earlier_one(tmp_path):
    out = tmp_path / "out.csv"
    out.write_text("earlier")
    with pytest.raises(ZeroDivisionError):
        write_csv(out, ["a"], ([1 / n] for n in (1, 0)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
