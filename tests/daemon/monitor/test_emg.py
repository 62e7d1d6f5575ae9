import subprocess
import sys

import numpy as np
import pytest
from fesd.daemon.monitor.estimator import Alert
from fesd.daemon.monitor.estimators.emg import Settings, build
from fesd.protocol.errors import InputError
from fesd.protocol.frames import Frame
from fesd.protocol.topics import Stream
from fesd.signals.quality import Flag
from fesd.sim_hw.tissue import Tissue
from scipy import signal

RATE_HZ = 2000
START_S = 5000.0


def estimator_for(unit="mV", **keys):
    streams = [Stream(topic, ("ECR", "FCR"), (unit, unit), RATE_HZ) for topic in ("emg", "emg_voluntary")]
    streams.append(Stream("force", ("load",), ("N",), 100))
    return build(Settings(**keys), None, {stream.topic: stream for stream in streams})


def effort(seconds):
    sos = signal.butter(2, (30, 150), "bandpass", fs=RATE_HZ, output="sos")
    return signal.sosfilt(sos, np.random.default_rng(0).standard_normal((2, seconds * RATE_HZ)))


def frames_of(x, size=200, start_s=START_S):
    return [
        Frame("emg", x[:, at : at + size], start_s + at / RATE_HZ, RATE_HZ, at)
        for at in range(0, x.shape[1], size)
    ]


def run(estimator, frames):
    items = [item for frame in frames for item in estimator.feed(frame)]
    made = [item for item in items if isinstance(item, Frame)]
    stream = next(stream for stream in estimator.streams if stream.topic == made[0].topic)
    rows = dict(zip(stream.channels, np.hstack([frame.data for frame in made]), strict=True))
    rows["t_s"] = (
        np.concatenate([frame.t_s + np.arange(frame.data.shape[1]) / 10 for frame in made]) - START_S
    )
    rows["n"] = np.concatenate([frame.first_sample + np.arange(frame.data.shape[1]) for frame in made])
    return rows, [item for item in items if isinstance(item, Alert)]


def test_live_indices_are_those_of_the_samples_around_their_times():
    x = effort(20)
    rows, alerts = run(estimator_for(), frames_of(x, 37))
    centre = round(rows["t_s"][150] * RATE_HZ)
    window = x[1, centre - 205 : centre + 205]
    assert rows["rms_FCR"][150] == pytest.approx(window.std())
    assert np.isnan(rows["g1"][rows["t_s"] < 11]).all()
    assert np.isfinite(rows["g1"][rows["t_s"] > 14]).all()
    assert not alerts
    other, _ = run(estimator_for(), frames_of(x, 4000))
    for name in rows:
        np.testing.assert_allclose(rows[name][:180], other[name][:180], atol=1e-7)


@pytest.mark.parametrize(("pulse_rate_hz", "logged"), [(20, True), (20, False), (5, True)])
def test_stimulation_is_never_passed_off_as_voluntary_emg(pulse_rate_hz, logged):
    tissue, times_s = Tissue(2, 2, RATE_HZ, 30.0, 0), np.arange(0, 16, 1 / pulse_rate_hz)
    for t_s in times_s:
        tissue.pulse(t_s, 0, 20 + 3 * np.sin(t_s), 200)
    frames = frames_of(tissue.render(16 * RATE_HZ).emg_mV, 20)
    pulse = np.array([[0], [0], [20], [200], [0]])
    frames += [Frame("pulses", pulse, START_S + t_s, 0) for t_s in times_s if logged]
    rows, alerts = run(estimator_for(), sorted(frames, key=lambda f: f.t_s + 0.1 * (f.topic == "pulses")))
    assert (rows["flags_FCR"].astype(int) & Flag.STIMULATED).all()
    assert np.isnan([rows[name] for name in ("arv_ECR", "mpf_ECR", "mpf_FCR", "g1")]).all()
    assert not alerts


def test_a_late_report_of_one_pulse_blanks_just_the_windows_that_hold_its_response():
    frames = frames_of(effort(4), 20)
    frames.insert(212, Frame("pulses", np.array([[0.01], [0], [20], [200], [0]]), START_S + 2.01, 0))
    rows, _ = run(estimator_for(), frames)
    np.testing.assert_allclose(rows["t_s"][np.isnan(rows["arv_ECR"])], [2.0025, 2.1025])


def test_a_resting_muscle_has_an_amplitude_but_no_fatigue():
    rows, _ = run(estimator_for("V"), frames_of(effort(20) * 2e-5))
    assert np.isfinite(rows["arv_ECR"]).mean() > 0.95
    assert np.isnan([rows["mpf_ECR"], rows["g1"]]).all()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: np.clip(x, -0.3, 0.3), "clips"),
        (lambda x: 0 * x, "flat"),
        (lambda x: x + np.sin(2 * np.pi * 50 * np.arange(len(x)) / RATE_HZ), "hum"),
    ],
)
def test_a_bad_channel_warns_once_and_gives_no_index(spoil, words):
    x = effort(8)
    x[1] = spoil(x[1])
    rows, (alert,) = run(estimator_for(), frames_of(x))
    assert "FCR" in alert.text and words in alert.text and not alert.ramp_down
    assert np.isnan(rows["mpf_FCR"]).all()
    assert np.isfinite(rows["mpf_ECR"]).all()


def test_gaps_and_restarts_keep_the_clock_and_stay_visible():
    frames = frames_of(effort(4))
    del frames[10:13]
    frames[20] = frames[20]._replace(valid=False)
    rows, _ = run(estimator_for(), frames + frames_of(effort(4), start_s=START_S + 10))
    missing_s = rows["t_s"][rows["flags_ECR"] == Flag.MISSING]
    np.testing.assert_allclose(missing_s.round(1), [0.9, 1.0, 1.1, 1.2, 1.3, 2.2, 2.3, 2.4])
    np.testing.assert_allclose(rows["t_s"], rows["n"] / 10 + 0.1025)
    assert rows["t_s"][-1] > 12


def test_the_map_of_force_runs_live():
    force = 100 + 2 * np.sin(2 * np.pi * 2 * np.arange(1200) / 100)[None]
    frames = [
        Frame("force", force[:, at : at + 10], START_S + at / 100, 100, at) for at in range(0, 1200, 10)
    ]
    rows, _ = run(estimator_for(force_topic="force"), frames)
    assert rows["gabor_2hz"][-1] == pytest.approx(2, rel=0.01)


def test_emg_freed_of_m_waves_is_used_despite_the_pulses():
    assert estimator_for(topic="emg_voluntary").inputs == ("emg_voluntary",)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"topic": "eng"}, "no sampled stream"),
        ({"channels": ["ECU"]}, "ECU"),
        ({"unit": "counts"}, "rest_arv"),
    ],
)
def test_a_wrong_table_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        estimator_for(**keys)


def test_the_live_path_does_not_load_scipy():
    code = "import sys, fesd.daemon.monitor.estimators.emg; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
