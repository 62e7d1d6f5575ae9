import copy
import json

import numpy as np
import pytest
from fesd.app import cli
from fesd.app.sim import cohort
from fesd.control.activity import Sense
from fesd.control.tasks.build import build
from fesd.protocol.bursts import walking
from fesd.protocol.errors import InputError
from fesd.protocol.tasks import Swing
from pydantic import ValidationError
from scipy.signal import find_peaks

TARGETS = [burst.target_deg for burst in walking()]


@pytest.fixture(scope="module")
def fresh():
    return cohort.calibrated("leg", 50)


@pytest.fixture
def leg(fresh):
    return copy.deepcopy(fresh)


def with_currents(rig, share):
    """Scale what reaches the limb by `share(time)`, as tiring muscles or loose electrodes would."""
    step, clock = rig.limb.step, [0.0]

    def scaled(currents_mA, dt):
        clock[0] += dt
        return step(currents_mA * share(clock[0]), dt)

    rig.limb.step = scaled


def changed(index, **keys):
    bursts = [burst.model_dump() for burst in walking()]
    bursts[index] |= keys
    return Swing.model_validate({"bursts": bursts})


def test_the_default_peaks_are_those_of_the_recorded_gait(data):
    hip, knee, ankle = np.load(data / "gait_hip_knee_ankle.npz")["angle_deg"] + [[0], [0], [90]]
    swings = [slice(start, start + 60) for start in find_peaks(-hip, prominence=2)[0]]
    peaks = [
        (ankle[s].max(), knee[s].max(), hip[s].max(), ankle[s][30:].min(), knee[s].min()) for s in swings
    ]
    assert np.mean(peaks, axis=0) == pytest.approx(TARGETS, abs=0.1)


def test_peaks_come_within_3_degrees_in_10_strides_and_stay_as_the_muscles_fade(leg):
    (rig, calibration), angles = leg, []
    with_currents(rig, lambda t_s: 1 - 0.2 * t_s / 100)
    outcome = rig.run(Swing(strides=40), calibration, lambda sense, _: angles.append(sense.angles_deg))
    hip, knee, ankle = np.reshape(angles[:-1], (40, 50, 3)).transpose(2, 0, 1)
    peaks = np.column_stack(
        (ankle[:, :11].max(1), knee.max(1), hip.max(1), ankle[:, 9:24].min(1), knee[:, 12:24].min(1))
    )
    assert np.abs(peaks[0] - TARGETS).max() > 10
    assert np.abs(peaks[9:] - TARGETS).max() < 3
    np.testing.assert_allclose(outcome.result["peaks_deg"][9:], peaks[9:], atol=1)
    assert (outcome.fault, outcome.result["settled_stride"] <= 10) == (None, True)


def test_a_leg_that_does_not_move_is_a_fault_and_the_bursts_are_not_raised(leg):
    (rig, calibration), levels = leg, []
    with_currents(rig, lambda _: 0.0)
    outcome = rig.run(Swing(), calibration, lambda _, drive: levels.append(drive.intensities))
    assert (outcome.fault.name, len(outcome.result["peaks_deg"])) == ("no_response", 3)
    np.testing.assert_array_equal(levels[:50], levels[100:150])


def test_one_loose_electrode_is_named(leg):
    rig, calibration = leg
    with_currents(rig, lambda _: np.array([1, 0, 1, 1, 1]))
    assert "hamstrings is at its limit" in rig.run(Swing(), calibration).fault.text


def test_a_stalled_stride_is_abandoned_and_teaches_nothing(leg):
    rig, calibration = leg
    activity = build(Swing(strides=2), rig.setup, calibration)
    ticks = [tick for tick in range(101) if not 5 <= tick < 10]
    drives = {tick: activity.step(Sense(tick * 0.05, np.full(3, tick % 7.0))) for tick in ticks}
    assert not any(drives[tick].intensities.any() for tick in range(10, 50))
    np.testing.assert_array_equal(drives[54].intensities, drives[4].intensities)
    assert (activity.result()["peaks_deg"][0], drives[100].done) == (None, True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel": "soleus"}, "the rig's are hip_flexors"),
        ({"joint": "toe"}, "the rig's are hip, knee, ankle"),
        ({"target_deg": 80}, "must stay between"),
        ({"peak": "min"}, "calf does not lower the angle of ankle"),
    ],
)
def test_a_burst_that_does_not_suit_the_leg_is_refused(fresh, keys, message):
    with pytest.raises(InputError, match=message):
        build(changed(0, **keys), fresh[0].setup, fresh[1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"end_s": 2.4}, "at least 2.6 s"),
        ({"channel": "hamstrings"}, "overlap"),
        ({"end_s": 0}, "after start_s"),
    ],
)
def test_bursts_must_fit_the_stride(keys, message):
    with pytest.raises(ValidationError, match=message):
        changed(0, **keys)


def test_the_command_takes_a_labs_own_bursts(leg, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cohort, "calibrated", lambda *_: leg)
    path = tmp_path / "bursts.toml"
    burst = 'channel = "hamstrings"\nstart_s = 0\nend_s = 0.5\njoint = "knee"\npeak = "max"\ntarget_deg = 40'
    path.write_text(f"version = 1\n[[bursts]]\n{burst}", encoding="utf-16")
    arguments = ["swing", "--limb", "leg", "--strides", "8", "--bursts", str(path), "--json"]
    with pytest.raises(SystemExit, match="0"):
        cli.run(arguments)
    assert json.loads(capsys.readouterr().out)["peaks_deg"][-1] == pytest.approx([40], abs=3)
    path.write_text(f"version = 1\n[[bursts]]\n{burst.replace('peak', 'paek')}")
    with pytest.raises(SystemExit, match="2"):
        cli.run(arguments)
    assert "bursts[0].paek is not a known key" in capsys.readouterr().err
