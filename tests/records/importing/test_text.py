import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.records.files import open_signals
from fesd.records.importing.formats.text import read_table
from fesd.records.importing.statistics import describe
from fesd.records.importing.text import tables
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

VALUES = np.round(np.random.default_rng(0).normal(size=(2, 40)) * [[1], [900]], 4)
CLEAN = "time_s,biceps (µV),triceps (µV)\n" + "".join(
    f"{index / 500:.4f},{a:.4f},{b:.4f}\n" for index, (a, b) in enumerate(VALUES.T)
)
HEAD, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def opened(tmp_path):
    def save_and_open(content, **options):
        (tmp_path / "signal.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_signals(tmp_path / "signal.csv", **options)

    return save_and_open


def listing(file):
    return [(channel.name, channel.rate_hz, channel.unit, channel.samples) for channel in file.channels]


def rows(times, form="{:.6f}"):
    return "".join(f"{form.format(t)},{index}.5\n" for index, t in enumerate(times))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": '"'
    + CLEAN.strip().replace(",", '","').replace("\n", '"\n"').replace(".", ",")
    + '"',
    "thousands": HEAD
    + "\n"
    + "".join(f'{i / 500},{a},"{b:,}"\n' for i, (a, b) in enumerate(VALUES.T.tolist())),
    "spaces": CLEAN.replace(",", "   "),
    "numpy's header": "# " + CLEAN,
    "title": "Trial 3, left arm\nSubject,12\nAge,40\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "units row": "time,biceps,triceps\ns,µV,µV\n" + BODY,
    "empty rows": CLEAN.replace("\n0.0100", "\n\n,,\n  \n0.0100") + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "index column": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "labels": "".join(f"{'left' if i else 'side'},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "comment": CLEAN.replace("\n0.0100", "\n# electrode pressed\n0.0100"),
    "time of day": HEAD.replace("_s", "") + "\n" + "".join(f"13:59:0{line}\n" for line in BODY.splitlines()),
    "cut off": CLEAN + "0.0800,1.2",
}


@pytest.mark.parametrize("piecemeal", [False, True])
@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(opened, monkeypatch, form, piecemeal):
    if piecemeal:
        monkeypatch.setattr(tables, "MAX_HEADER_LINES", 12)
        monkeypatch.setattr(tables, "_BATCH_CHARS", 70)
    file = opened(SAVED[form])
    assert listing(file) == [("biceps", 500, "µV", 40), ("triceps", 500, "µV", 40)]
    np.testing.assert_array_equal(file.select().read(), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.0000,", "about 0.0000,"), "Line 2 .* 'about 0.0000'"),
        (CLEAN.replace("0.0400,", "oops,"), "Line 22 .* 'oops'"),
        (CLEAN.replace(",-", ",(").replace("\n0.0780", ")\n0.0780"), r"has '\("),
        (CLEAN.replace(".", ","), "names 3 columns, but the rows have 6"),
        (CLEAN + "0.08,1,2,3\n", "Line 42 .* 4 cells"),
        ("a\tb\n1,234\t2,345\n3,456\t4,567\n", "decimals or thousands"),
        ("a;b\n0.5;1.5\n0.5;1.5\n0,25;1.5\n", "Line 4 .* decimal mark"),
        (HEAD, "no rows of numbers"),
        ("emg\n0.5\noops\n0.6\n0.7\n", "line 3 has text"),
        (",".join(["0.5"] * 9000), "limit of 4096 channels"),
        ("1" * (2**20 + 1), "longer than the limit"),
        (bytes(range(1, 256)) + bytes(9), "neither text nor"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_safely_is_refused_with_its_place(opened, content, message):
    with pytest.raises(InputError, match=message):
        opened(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("emg\n0,5\n-0,25\n12\n", [[0.5, -0.25, 12]]),
        ("512,498\n507,520\n", [[512, 507], [498, 520]]),
        ("0,1,2\n0.5,0.25,7\n0.1,0.2,8\n", [[0.5, 0.1], [0.25, 0.2], [7, 8]]),
        ("a,b\n1.5,\n#N/A,2\ninf,3\n4,5\n", [[1.5, np.nan, np.nan, 4], [np.nan, 2, 3, 5]]),
        ("T,emg\n36.5,1\n36.4,2\n36.6,4\n", [[36.5, 36.4, 36.6], [1, 2, 4]]),
        ("a b\n1 2\n5 3\n4 9\n", [[1, 5, 4], [2, 3, 9]]),
    ],
)
def test_tables_without_times_give_their_values_and_ask_for_the_rate(opened, content, expected):
    with pytest.raises(InputError, match="--rate"):
        opened(content).select()
    np.testing.assert_array_equal(opened(content, rate_hz=100).select().read(), expected)


@pytest.mark.parametrize(
    ("content", "rate_hz"),
    [
        ("Sampling rate: 2 kHz\nemg\n1\n2\n", 2000),
        ("# fs = 2048\n1.5,2\n1.25,2\n", 2048),
        ("Sample Rate (Hz);1259,26\na;b\n1,5;2\n1,5;2\n", 1259.26),
        ("Time (ms),emg\n" + rows(np.arange(30) / 2), 2000),
        ("t_s,emg\n" + rows(np.arange(3000) / 2048), 2048),
        ("t_s,emg\n" + rows(np.arange(3000) / 2000, "{:.3f}"), 2000),
        ("t_s,emg\n" + rows(np.arange(3000) / 960, "{:.3f}"), 960),
        ("t_s,emg\n" + rows(np.arange(3000) / 120 + np.random.default_rng(0).uniform(0, 0.006, 3000)), 120),
        ("time,emg\n" + rows(np.arange(30) / 1000), 1000),
        ("time,emg\n" + rows(np.arange(30) / 2), None),
        ("t_s,emg\n" + rows(np.r_[np.arange(50) / 1000, np.arange(50) / 1000]), None),
        ("t_s,emg\n" + rows(np.r_[np.arange(500) / 1000, 0.5 + np.arange(500) / 700]), None),
        ("t_s,emg\n" + rows([0, 0.1, 0.15, 0.7, 0.72, 2]), None),
    ],
    ids=range(13),
)
def test_the_rate_comes_from_the_header_or_from_even_times_and_from_nothing_else(opened, content, rate_hz):
    channel = opened(content).channels[0]
    assert channel.rate_hz == rate_hz
    assert describe(opened(content))[0].missing == 0


def test_an_error_far_into_a_file_names_its_line(opened, monkeypatch):
    monkeypatch.setattr(tables, "MAX_HEADER_LINES", 12)
    monkeypatch.setattr(tables, "_BATCH_CHARS", 70)
    with pytest.raises(InputError, match=r"Line 38 .* 'oops'"):
        opened(CLEAN.replace("0.0700,", "oops,").replace("\n0.0400", "\n\n0.0400"))


def test_names_in_another_code_page_draw_a_note_and_leave_the_values_alone(opened):
    file = opened(CLEAN.replace("µ", "u").replace("biceps", "бицепс").encode("cp1251"))
    assert "not UTF-8" in file.notes[0]
    np.testing.assert_array_equal(file.select().read(), VALUES)


def test_the_users_rate_overrides_only_times_without_a_unit(opened):
    assert opened("time,emg\n" + rows(np.arange(30) / 100), rate_hz=1e5).select().rate_hz == 1e5
    with pytest.raises(InputError, match="states a rate of 500 Hz"):
        opened(CLEAN, rate_hz=1000)


def test_missing_rows_keep_their_place(opened):
    signals = opened("t_s,emg\n" + rows(np.r_[0:50, 53:100, 2100:2150] / 1000)).select()
    assert signals.rate_hz == 1000
    assert np.flatnonzero(np.isfinite(signals.read()[0])).tolist() == [
        *range(50),
        *range(53, 100),
        *range(2100, 2150),
    ]


def test_a_column_with_a_value_in_every_tenth_row_is_a_slower_channel(opened):
    lines = (f"{i / 1000},{i % 7},{'' if i % 10 else i}\n" for i in range(200))
    file = opened("t_s,emg,angle_deg\n" + "".join(lines))
    assert listing(file) == [("emg", 1000, "", 200), ("angle_deg", 100, "deg", 20)]
    assert file.select(["angle_deg"]).read().tolist() == [list(range(0, 200, 10))]
    assert file.select().names == ("emg",)
    with pytest.raises(InputError, match="not sampled together"):
        file.select(["0-1"])


DISCOVER = "Application:, Trigno Discover\nDate/Time:, 1/2/2026\nCollection Length (seconds):, 1\n"


@pytest.mark.parametrize(
    "table",
    [
        "Calf (1), \nsensor mode: 5, \nEMG 1 (mV) (2000 Hz), ACC X (G) (1000 Hz)\n0.5, 1\n0.25, 2\n0.1, \n0.2, \n",
        "Calf (1); \nsensor mode: 5; \nEMG 1 (mV); ACC X (G)\n2000,0 Hz; 1000,0 Hz\n0,5; 1\n0,25; 2\n0,1\n0,2\n",
        "Calf (1), , , \nsensor mode: 5\nEMG 1 Time Series (s), EMG 1 (mV), ACC X Time Series (s), ACC X (G)\n"
        ", 2000 Hz, , 1000 Hz\n, 0.0005 s, , 0.001 s, , Type, Time (s)\n0, 0.5, 0, 1, , Marker, 0.7\n"
        "0.0005, 0.25, 0.001, 2, , , \n0.001, 0.1, , , , , \n0.0015, 0.2, , , , , \n",
    ],
    ids=["1.4", "decimal commas", "2 with markers"],
)
def test_each_version_of_trigno_discover_reads_alike(opened, table):
    file = opened(DISCOVER + table)
    assert listing(file) == [("Calf (1): EMG 1", 2000, "mV", 4), ("Calf (1): ACC X", 1000, "G", 2)]
    assert file.select().read().tolist() == [[0.5, 0.25, 0.1, 0.2]]


def test_emgworks_without_labels_has_its_rates_from_the_times_and_loses_its_padding(opened):
    lines = (f"{i / 2000},{i},{i / 1000 if i < 5 else 0},{7 if i < 5 else 0}\n" for i in range(10))
    file = opened('X[s],"Calf: EMG 1 [V]",X[s],"Calf: ACC.X 1 [g]"\n' + "".join(lines))
    assert listing(file) == [("Calf: EMG 1", 2000, "V", 10), ("Calf: ACC.X 1", 1000, "g", 5)]


def test_vicon_gives_devices_and_trajectories_and_passes_over_events(opened):
    events = "Events\n100\nSubject,Context,Name,Time (s),Description\nAnn,Left,Foot Strike,1.25,Heel\n\n"
    content = (
        "Devices\n200\n,,Myon - Voltage\nFrame,Sub Frame,soleus\n,,V\n1,0,0.1\n1,1,0.2\n2,0,0.3\n2,1,0.4\n\n"
        "Trajectories\n100\n,,Ann:HEEL,,Ann:TOE,\nFrame,Sub Frame,X,Y,X,Y\n,,mm,mm,mm,mm\n1,0,,,3,4\n2,0,5,6,7,8\n"
    )
    for text in (events + content, content + events):
        assert listing(opened(text))[:2] == [("soleus", 200, "V", 4), ("Ann:HEEL: X", 100, "mm", 2)]
    np.testing.assert_array_equal(
        opened(content, key="trajectories").select().read()[1:3], [[np.nan, 6], [3, 7]]
    )


@pytest.mark.parametrize("lead", ["", "0,5\t", "17.07.2025\t15:34:45,691\t"])
def test_labchart_blocks_join_with_or_without_their_times(opened, lead):
    head = "Interval=\t0,5 ms\nChannelTitle=\tEMG\tForce\nRange=\t2,000 mV\t10,000 V\nUnitName=\t*\tN\n"
    content = f"{head}{lead}0,25\t1\t#* start, 1.5\n{lead}0,5\t2\n{head}{lead}0,75\tNaN\n{lead}1\t4\n"
    assert listing(opened(content)) == [("EMG", 2000, "mV", 4), ("Force", 2000, "N", 4)]
    assert opened(content, key="block 2").select(["EMG"]).read().tolist() == [[0.75, 1]]


def test_biometrics_has_a_rate_only_where_it_says_so(opened):
    head = "File Name: a.log\nChannel 4: 'Recto Femoral', 2 values, engineering units: mV, no filters{}.\n\n"
    assert listing(opened(head.format("") + "0.5\n0.25\n")) == [("Recto Femoral", None, "mV", 2)]
    resampled = head.format(", extrapolated from 50 to 1000 samples per second")
    assert opened(resampled + "0.5\n0.25\n").select().rate_hz == 1000


def test_a_small_table_keeps_its_time_column(tmp_path):
    (tmp_path / "target.csv").write_text("t_s;knee (deg)\n0;1,5\n2,5;\n")
    table = read_table(tmp_path / "target.csv", 1024)
    assert (table.names, table.units) == (("t_s", "knee"), ("s", "deg"))
    np.testing.assert_array_equal(table.values, [[0, 1.5], [2.5, np.nan]])


PIECES = [
    *',;\t\n\n\n "#-.0019',
    "1.5",
    "e9",
    "nan",
    "time_s",
    "emg (mV)",
    "1:02",
    "5 Hz",
    "Frame,Sub Frame",
    DISCOVER,
]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_is_read_or_refused_by_design_and_not_by_accident(opened, text):
    try:
        describe(opened(text))
    except InputError as error:
        assert error.__cause__ is None
