import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
from fesd.client import Client
from fesd.daemon.monitor.pipeline import Monitor
from fesd.daemon.rig.config import load
from fesd.protocol.errors import FesdError, InputError
from fesd.protocol.frames import Frame
from fesd.signals.spikes import sort
from fesd.signals.units import decompose
from fesd.signals.units.trains import nearest_gap_s, rate_of_agreement
from fesd.sim_hw import array_emg
from fesd.sim_hw.nerve import cuff

RIG = """
version = 1
[recording]
enabled = false
[sources.cuff]
driver = "file"
path = "eng.npz"
topic = "eng"
names = ["cuff"]
unit = "uV"
rate_hz = 25000
silence_s = 5
[sources.grid]
driver = "file"
path = "emg.npz"
names = ["a", "b", "c", "d", "e", "f", "g", "h"]
unit = "mV"
rate_hz = 2048
silence_s = 5
[monitor.units]
filters = "filters.json"
[monitor.spikes]
templates = "templates.json"
"""


@pytest.fixture(scope="module")
def nerve():
    return cuff.record(cuff.THREE_FIBRES, 3, snr=10)


@pytest.fixture(scope="module")
def muscle():
    return array_emg.record((4, 2), 3, 4, snr_dB=20, seed=1)


@pytest.fixture(scope="module")
def rig(tmp_path_factory, nerve, muscle):
    folder = tmp_path_factory.mktemp("rig")
    np.savez(folder / "eng.npz", fs=25_000, eng=nerve.eng_uV)
    np.savez(folder / "emg.npz", fs=2048, emg=muscle.emg)
    templates = sort.learn(nerve.eng_uV[None], 25_000, ("eng",), ("µV",))
    filters = decompose.learn(muscle.emg, 2048, tuple("abcdefgh"), ("mV",) * 8, rounds=2)
    (folder / "templates.json").write_text(templates.model_dump_json(), "utf-8")
    (folder / "filters.json").write_text(filters.model_dump_json(), "utf-8")
    (folder / "rig.toml").write_text(RIG)
    return folder / "rig.toml"


def play(monitor, signal, starts):
    frames = (Frame("eng", signal[None, k : k + 250], 100 + k / 25_000, 25_000, k) for k in starts)
    return [item for frame in frames for item in monitor.feed(frame)]


def trains_s(frames, topic):
    frames = [frame for frame in frames if frame.topic == topic]
    t_s = np.concatenate([frame.t_s + frame.data[0].astype(float) for frame in frames])
    units = np.concatenate([frame.data[1] for frame in frames])
    return [np.sort(t_s[units == unit]) for unit in range(3)]


def test_spikes_carry_the_streams_time_and_rates_count_the_last_half_second(rig, nerve):
    frames = play(Monitor(load(rig)), nerve.eng_uV, range(0, 75_000, 250))
    largest_s = 100 + nerve.spikes_s[0]
    assert np.mean(nearest_gap_s(largest_s, trains_s(frames, "spike_times")[0]) < 1e-4) > 0.95
    rates = [frame for frame in frames if frame.topic == "spike_rates" and frame.t_s > 100.5]
    expected_hz = [2 * np.sum((largest_s > f.t_s - 0.5) & (largest_s <= f.t_s)) for f in rates]
    assert len(rates) > 40
    assert [frame.data[0, 0] for frame in rates] == pytest.approx(expected_hz, abs=2)


def test_a_gap_makes_no_spike_keeps_the_times_and_shows_in_the_rates(rig, nerve):
    signal = nerve.eng_uV + 500 * (np.arange(75_000) >= 50_000)
    frames = play(Monitor(load(rig)), signal, [*range(0, 25_000, 250), *range(50_000, 75_000, 250)])
    found_s = np.concatenate(trains_s(frames, "spike_times")) - 100
    assert np.sum(found_s > 2) > 40
    assert nearest_gap_s(found_s, np.sort(np.concatenate(nerve.spikes_s))).max() < 3e-4
    for frame in frames:
        if frame.topic == "spike_rates":
            assert frame.t_s == pytest.approx(100 + (frame.first_sample + 1) / 20)


def test_scale_converts_a_stream_in_another_unit(rig, nerve):
    monitor = Monitor(load(rig, RIG.replace('"uV"', '"mV"') + "scale = 1000.0"))
    frames = play(monitor, nerve.eng_uV / 1000, range(0, 75_000, 250))
    assert len(trains_s(frames, "spike_times")[0]) == pytest.approx(len(nerve.spikes_s[0]), abs=3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("25000", "20000", "monitor.spikes: The units were learned at 25000 Hz"),
        ('"uV"', '"mV"', "set scale"),
        (', "h"]', "]", "learned on 8 channels"),
        ("templates.json", "filters.json", "does not hold spike templates"),
        ("templates.json", "absent.json", "Cannot read the template file"),
        ('topic = "eng"', 'topic = "nerve"', "no sampled stream 'eng'"),
    ],
)
def test_a_file_that_does_not_fit_the_rig_is_refused(rig, old, new, words):
    with pytest.raises(InputError, match=words):
        Monitor(load(rig, RIG.replace(old, new)))


@pytest.mark.realtime
def test_the_daemon_follows_nerve_spikes_at_25_khz_and_motor_units(rig, nerve, muscle):
    with (
        subprocess.Popen([sys.executable, "-m", "fesd.app.entry", "run", rig]) as daemon,
        Client(rig) as client,
    ):
        try:
            for _ in range(600):
                with suppress(FesdError):
                    if client.status().state != "starting":
                        break
                time.sleep(0.1)
            live = client.subscribe("eng", "emg", "spike_times", "spike_rates", "unit_times", "unit_rates")
            frames = [live.receive(30)]
            from_s = time.monotonic()
            due = {"unit_rates", "spike_rates"}
            while due:
                frames.append(live.receive(30))
                if frames[-1].t_s > from_s + 4.1:
                    due.discard(frames[-1].topic)
            status = client.status()
        finally:
            daemon.terminate()
    assert (status.state, status.lost_frames, live.lost) == ("idle", 0, 0)
    for topic, source, truth_s, length_s in (
        ("spike_times", "eng", nerve.spikes_s, 3),
        ("unit_times", "emg", muscle.discharges_s, 4),
    ):
        # Each file plays over and over, so any stretch of its length holds every discharge once.
        start_s = next(f.t_s - f.first_sample / f.rate_hz for f in frames if f.topic == source)
        found_s = [t_s[(t_s >= from_s) & (t_s < from_s + length_s)] for t_s in trains_s(frames, topic)]
        found_s = [np.sort((t_s - start_s) % length_s) for t_s in found_s]
        assert min(max(rate_of_agreement(own, true) for own in found_s) for true in truth_s) > 0.88
    rates_hz = np.hstack([frame.data for frame in frames if frame.topic == "spike_rates"])
    assert rates_hz.mean(axis=1) == pytest.approx([20, 20, 20], abs=6)
