import base64
import json
import re
from dataclasses import asdict
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from fesd.app.cli import run
from fesd.protocol.frames import Frame, encode
from fesd.protocol.losses import tally
from fesd.protocol.topics import PULSES, Stream, tick_stream
from fesd.records.recording import open_recording
from fesd.records.recording.digests import Delays, Trend
from fesd.records.recording.summary import Summary
from fesd.records.recording.writer import RecordingWriter

START_S = 1000.0
ODD = "<b>$x^$ & _疲労"
TASK = {"kind": "track", "controller": ODD, "target": {"shape": "circle", "radius_deg": 20}}
CHANNEL = {"name": ODD, "electrode_cm2": 25, "width_us": 200, "max_current_mA": 30}
RIG = {"channels": [CHANNEL], "limits": {"max_charge_uC": 20}, "loop": {"rate_hz": 20}}


def record(folder, seconds=12, runs=((1, 11),), events=(), rollover_bytes=1 << 30, **metadata):
    """In a run, 10 mA pulses at 20 Hz, every tenth doubled. Tick 100 is skipped and tick 120 lost."""
    streams = (tick_stream((ODD, "b"), {ODD: "mA"}, 20), PULSES, Stream("strength", (ODD,), ("",), 20))
    metadata |= {"rig": RIG, "rig_text": f"# </pre>{ODD}", "monotonic_s": START_S, "wall_s": 1.8e9}
    writer = RecordingWriter(folder, metadata | {"streams": [asdict(s) for s in streams]}, rollover_bytes)
    events = list(events)
    for number, (first_s, last_s) in enumerate(runs, 1):
        events.append((first_s, "run_started", {"run": number, "task": TASK}))
        events.append((last_s, "run_ended", {"run": number, "outcome": "done", "result": {"err_cm": 0.456}}))
    for tick in range(20 * seconds):
        t_s, now_s = tick / 20, START_S + tick / 20
        for _, name, fields in (event for event in events if round(20 * event[0]) == tick):
            text = json.dumps({"version": 1, "t_s": now_s, "event": name, **fields})
            writer.write("event", b"event\0" + text.encode(), now_s)
        active = any(first_s <= t_s < last_s for first_s, last_s in runs)
        target = 20 * np.array([np.cos(t_s), np.sin(t_s)])
        column = [
            *target * (1 if active else np.nan),
            *np.add(target, (3, 4)),
            10 * active,
            1e-5 * tick,
            0.002,
            0,
            np.nan,
        ]
        frames = [Frame("strength", np.array([[1 - t_s / seconds / 2]]), now_s, 20, tick)]
        if tick not in (100, 120):
            frames.append(Frame("tick", np.array(column)[:, None], now_s, 20, tick, seq=tick - (tick > 100)))
        if active:
            pulses = [[0.001, 0, 10, 200, 0], [0.006, 0, 10, 200, 0.005]][: 1 + (tick % 10 == 9)]
            frames.append(Frame("pulses", np.array(pulses).T, now_s, 0))
        for frame in frames:
            writer.write(frame.topic, encode(frame), now_s)
    writer.close()
    return min(folder.glob("*.mcap"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}|"


@pytest.fixture
def report(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            run(["report", *map(str, arguments), "--json"])
        return end.value.code, json.loads(capsys.readouterr().out)

    return call


def test_dose_and_timing_follow_their_closed_forms(tmp_path):
    summary = Summary(open_recording(record(tmp_path)))
    (dose,) = summary.doses
    assert (dose.pulses, dose.doublets, dose.on_s, dose.peak_uC, dose.limit_uC) == (220, 20, 10, 2, 20)
    assert dose.total_mC == summary.runs[0].total_mC == pytest.approx(220 * 10e-3 * 200e-6 * 1000)
    # Four phases of 200 µs in a period of 50 ms.
    assert dose.peak_mA_cm2 == pytest.approx(10 * np.sqrt(800e-6 / 0.05) / 25)
    assert summary.missed_ticks == 1
    assert summary.delays["lateness_s"].max_s == pytest.approx(239e-5)
    assert np.nanmean(summary.course.mean("error_deg")) == pytest.approx(5)
    assert summary.trace(summary.runs[0]).t_s[-1] == pytest.approx(9.95)


def test_a_runs_lost_pulses_are_reported_with_their_cause(report, tmp_path):
    ending = {"run": 2, "outcome": "done", "result": {"pulses": tally(200, {"late_request": 84})}}
    path = record(tmp_path, seconds=2, runs=(), events=[(1, "run_ended", ending)])
    text = Page(Path(report(path)[1]["report"])).text
    assert "2|200|116|0|84|0|Of 200 pulses, 84 expired because" in text.replace("\n|", "")


def test_digests_agree_with_numpy_however_long_the_series():
    values, t_s = np.random.default_rng(0).lognormal(-7, 1, 64_000), np.arange(64_000) / 4
    trend, delays = Trend(("x",), ("s",), 1.0), Delays()
    for piece in np.array_split(np.arange(64_000), 37):
        trend.add(t_s[piece], values[None, piece])
        delays.add(values[piece])
    np.testing.assert_allclose(trend.mean("x")[:1000], values.reshape(1000, 64).mean(axis=1))
    np.testing.assert_allclose(trend.top("x")[:1000], values.reshape(1000, 64).max(axis=1))
    assert delays.quantile_s(0.99) == pytest.approx(np.quantile(values, 0.99), rel=0.011)


def test_the_report_stands_alone_and_a_users_text_stays_text(report, tmp_path):
    events = [(2, "mark", {"text": f"<script>{ODD}\x00"}), (3, "fault", {"name": "limit", "text": ODD})]
    path = record(tmp_path, events=events)
    code, result = report(path)
    page = Page(path.with_suffix(".html"))
    assert (code, result["faults"], result["notes"]) == (0, 1, [])
    assert not page.tags & {"b", "script", "link"}
    assert all(text in page.text for text in (f"<script>{ODD}", f"# </pre>{ODD}", "|0.456|", "|10.0 of 30|"))
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in page.links)
    pictures = [base64.b64decode(link.partition(",")[2]) for link in page.links if link.startswith("data:")]
    texts = ["|".join(ElementTree.fromstring(picture).itertext()) for picture in pictures]
    assert [ODD in text for text in texts] == [True, True, True, False]
    folder = path.with_name(f"{path.stem}-figures")
    for name in ("course", "run-1", "fatigue", "timing"):
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (folder / f"{name}.svg").read_bytes() in pictures


@pytest.mark.parametrize("share", [0.001, 0.5])
def test_a_cut_off_recording_is_reported_as_far_as_it_goes(report, tmp_path, share):
    path = record(tmp_path)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    code, result = report(path)
    assert code == 0 and "cut off" in result["notes"][0]
    assert ("unfinished" in Page(path.with_suffix(".html")).text) == (result["runs"] == 1) == (share == 0.5)


def test_a_recording_without_runs_and_with_a_newer_calibration_says_so(report, tmp_path):
    path = record(tmp_path, seconds=1, runs=(), calibration={"version": 99})
    assert report(path)[1]["dose"][0]["pulses"] == 0
    assert re.search("has no run.*no fault.*newer version", Page(path.with_suffix(".html")).text)


def test_a_missing_part_makes_the_dose_a_lower_bound(tmp_path):
    parts = open_recording(record(tmp_path, rollover_bytes=20_000)).paths
    parts[1].unlink()
    assert "lower bound" in Summary(open_recording(parts[0])).caveats()[-1]


def test_of_many_runs_all_are_listed_and_the_last_or_the_chosen_are_drawn(tmp_path):
    recording = open_recording(record(tmp_path, 20, [(start_s, start_s + 0.5) for start_s in range(20)]))
    assert len(Summary(recording).runs) == 20
    assert [run.number for run in Summary(recording).traced] == list(range(9, 21))
    assert [run.number for run in Summary(recording, [3]).traced] == [3]


def test_bad_input_is_refused_and_the_recording_is_kept(report, tmp_path):
    path = record(tmp_path, seconds=2)
    before = path.read_bytes()
    (tmp_path / "link.html").symlink_to(path)
    (tmp_path / "notes.txt").write_text("not a recording")
    for arguments, words in (
        ((path, "--to", path), ".html"),
        ((path, "--to", tmp_path / "link.html"), "is the recording"),
        ((path, "--to", tmp_path / "absent" / "r.html"), "Cannot write"),
        ((path, "--run", 7), "Run 7"),
        ((tmp_path / "notes.txt",), "not a fesd recording"),
    ):
        code, result = report(*arguments)
        assert code == 2 and words in result["error"]
    assert path.read_bytes() == before
