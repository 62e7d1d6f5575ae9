import errno
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import mcap.reader
import mcap.writer
import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.records.files import open_signals
from fesd.records.recording import open_recording, writer

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version1.mcap"


def fill(recording, frames=6):
    for index in range(frames):
        recording.frame("emg", np.full((2, 10), index), index / 100, 10 * index)
        recording.event(index / 100, "mark", text=str(index))
    return recording


def test_a_version_1_recording_keeps_opening():
    recording = open_recording(FIXTURE)
    emg = recording.stream("emg")
    assert (emg.names, emg.units, emg.rate_hz) == (("ECR", "FCU"), ("mV", "mV"), 1000)
    assert emg.data.tolist() == [[0, 1, 2, 3, 8, 9, 10, 11], [0, -1, -2, -3, -8, -9, -10, -11]]
    assert emg.t_s - recording.start_s == pytest.approx(emg.data[0] / 1000)
    assert [gap.samples for gap in emg.gaps] == [4]
    assert recording.pulses().tolist() == [(1000.5, 1, 12.5, 200, 0)]
    assert [event["text"] for event in recording.events()] == ["=1+1"]
    assert recording.metadata["fesd_version"] == "0.1.0"


def test_the_mcap_library_reads_a_recording(recorder):
    recording = fill(recorder())
    with recording.close().open("rb") as file:
        reader = mcap.reader.make_reader(file)
        found = list(reader.iter_messages(log_time_order=False))
        assert reader.get_summary().statistics.message_count == 12
    assert [channel.topic.encode() + b"\0" + message.data for _, channel, message in found] == recording.sent
    assert {(c.topic, c.message_encoding) for _, c, _ in found} == {("emg", "fesd-frame"), ("event", "json")}


def test_a_recording_that_another_program_compressed_opens(recorder, tmp_path):
    recording, packed = fill(recorder()), tmp_path / "packed.mcap"
    with recording.close().open("rb") as source, packed.open("wb") as target:
        reader, copy, channels = mcap.reader.make_reader(source), mcap.writer.Writer(target), {}
        copy.start()
        for record in reader.iter_metadata():
            copy.add_metadata(record.name, record.metadata)
        for _, channel, message in reader.iter_messages(log_time_order=False):
            if channel.topic not in channels:
                channels[channel.topic] = copy.register_channel(channel.topic, channel.message_encoding, 0)
            copy.add_message(channels[channel.topic], message.log_time, message.data, message.publish_time)
        copy.finish()
    assert list(open_recording(packed).messages()) == recording.sent


def test_a_file_cut_off_at_any_byte_gives_every_whole_message(recorder, tmp_path):
    recording, cut = fill(recorder(), 2), tmp_path / "cut.mcap"
    whole = recording.close().read_bytes()
    payloads = [message.partition(b"\0")[2] for message in recording.sent]
    ends = [whole.index(payload) + len(payload) for payload in payloads]
    cut.write_bytes(whole)
    for size in reversed(range(len(whole))):
        os.truncate(cut, size)
        assert list(open_recording(cut).messages()) == recording.sent[: sum(end <= size for end in ends)]


def test_zeros_after_a_power_cut_are_an_end_but_damage_inside_is_an_error(recorder, tmp_path):
    recording, copy = fill(recorder()), tmp_path / "copy.mcap"
    recording.writer.flush()
    flushed = recording.writer.path.read_bytes()
    copy.write_bytes(flushed + bytes(4096))
    assert list(open_recording(copy).messages()) == recording.sent
    copy.write_bytes(flushed + bytes(4096) + flushed[-200:])
    with pytest.raises(InputError, match="damaged near byte"):
        list(open_recording(copy).messages())
    recording.close()


def test_a_kill_loses_nothing_that_was_flushed(tmp_path):
    script = f"""
import os, pathlib
from fesd.records.recording.writer import RecordingWriter
writer = RecordingWriter(pathlib.Path({str(tmp_path)!r}), {{}}, 2000)
for n in range(100):
    writer.write("event", b'event\\0{{"n": %d}}' % n, n)
writer.flush()
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert [event["n"] for event in open_recording(min(tmp_path.iterdir())).events()] == list(range(100))


def test_an_open_recording_does_not_grow_under_its_reader(recorder):
    recording = fill(recorder())
    recording.writer.flush()
    early = open_recording(recording.writer.path)
    fill(recording).close()
    assert list(early.messages()) == recording.sent[:12]


def test_any_part_opens_the_whole_recording_even_renamed_and_beside_another(recorder):
    recording, other = fill(recorder(rollover_bytes=1000), 3), fill(recorder(rollover_bytes=1000))
    recording.writer.metadata = {**recording.writer.metadata, "calibration": {"new": True}}
    last = fill(recording).close()
    other.close()
    opened = open_recording(last.rename(last.with_name("subject 7.mcap")))
    assert len(opened.paths) > 3
    assert [part.metadata["calibration"] for part in opened.parts[:: len(opened.parts) - 1]] == [
        None,
        {"new": True},
    ]
    for path in opened.paths:
        assert list(open_recording(path).messages()) == recording.sent
    opened.paths[1].unlink()
    assert "Part 2" in open_signals(opened.paths[0]).notes[-1]


def test_recordings_begun_in_one_second_keep_each_other_and_their_mode(tmp_path, monkeypatch):
    monkeypatch.setattr(writer.time, "strftime", lambda _: "same")
    for number, mode in enumerate((0o600, 0o640, 0o600)):
        recording = writer.RecordingWriter(tmp_path, {"number": number}, 10**6, mode)
        recording.close()
        assert recording.path.stat().st_mode & 0o777 == mode
    assert sorted(open_recording(path).metadata["number"] for path in tmp_path.iterdir()) == [0, 1, 2]


def test_a_full_disk_raises_and_leaves_a_file_that_opens_and_can_go_on(recorder, monkeypatch):
    recording, write, room = fill(recorder()), os.write, [500]

    def write_until_full(descriptor, data):
        if not room[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        count = write(descriptor, data[: room[0]])
        room[0] -= count
        return count

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(writer.os, "write", write_until_full)
        recording.writer.flush()
    assert list(open_recording(recording.writer.path).messages()) == recording.sent[:3]
    assert list(open_recording(fill(recording).close()).messages()) == recording.sent


def test_the_writer_holds_nothing_that_grows(tmp_path):
    recording = writer.RecordingWriter(tmp_path, {}, 10**9)
    tracemalloc.start()
    for index in range(3000):
        recording.write("emg", b"emg\0\1", index)
        recording.flush()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    recording.close()
    assert held < 20_000


def test_newer_and_foreign_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "VERSION", 2)
    newer = writer.RecordingWriter(tmp_path, {}, 1000)
    newer.close()
    with pytest.raises(InputError, match=r"version 2.*update fesd"):
        open_recording(newer.path)
    with (tmp_path / "robot.mcap").open("wb") as file:
        robot = mcap.writer.Writer(file)
        robot.start()
        robot.add_message(robot.register_channel("/imu", "json", 0), 0, b"{}", 0)
        robot.finish()
    with pytest.raises(InputError, match="another program"):
        open_recording(tmp_path / "robot.mcap")


def test_lost_invalid_and_restarted_samples_keep_their_place_as_nan(recorder):
    recording = recorder()
    for t_s, first, valid in ((0.0, 0, True), (0.02, 20, True), (0.03, 30, False), (1.0, 0, True)):
        recording.frame("emg", np.ones((2, 10)), t_s, first, valid)
    signals = open_signals(recording.close()).select()
    assert signals.names == ("ECR", "FCU")
    assert np.flatnonzero(np.isfinite(signals.read()[0])).tolist() == [
        *range(10),
        *range(20, 30),
        *range(1000, 1010),
    ]


def test_pulses_fall_on_the_right_sample_although_the_clocks_drift(recorder):
    recording = recorder()
    for second in range(100):
        recording.frame("emg", np.zeros((2, 1000)), 3 + second * 1.0002, 1000 * second)
    recording.pulse(3 + 90 * 1.0002, 0, 5.0)
    file = open_signals(recording.close())
    assert file.pulses(file.channels[0])["t_s"] * 1000 == pytest.approx([90_000], abs=0.01)
