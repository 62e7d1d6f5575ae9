import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from fesd.control.activity import Sense
from fesd.control.calibration import Calibration
from fesd.control.calibration.identify import identify
from fesd.control.calibration.least_squares import fit_dead_time
from fesd.control.tasks.build import build
from fesd.daemon.loop.virtual import DELAY_S, VirtualRig
from fesd.drivers.ni.queue import LONGEST_S, SHORTEST_S
from fesd.protocol.errors import FesdError, InputError
from fesd.protocol.tasks import Calibrate, Circle, Track
from fesd.sim_hw.limbs import make_limb


@pytest.mark.parametrize("short", [False, True])
def test_finds_the_thresholds_and_slopes_of_a_known_limb(calibrated, short):
    rig, calibration = calibrated(short=short)
    for muscle, pull in zip(calibration.muscles, rig.limb.pulls.T, strict=True):
        assert muscle.threshold == pytest.approx(8 + 0.03 * 16, abs=0.2)
        assert muscle.saturation == pytest.approx(8 + 0.9 * 16, abs=0.4)
        assert muscle.slopes == pytest.approx(pull / 16, rel=0.02)
        assert np.abs(np.subtract(muscle.rising_deg, muscle.falling_deg)).max() < 1
    assert calibration.verdicts == ()
    assert calibration.duration_s < (60 if short else 200)


def test_finds_the_dynamics_through_the_rigs_delay(calibrated):
    for joint in calibrated(short=False)[1].joints:
        assert joint.dynamics.delay_s == pytest.approx(DELAY_S + 0.015, abs=0.005)
        assert joint.dynamics.lag_s == pytest.approx(0.05, rel=0.2)
        assert (joint.dynamics.natural_rad_s, joint.dynamics.damping) == pytest.approx((16, 0.7), rel=0.1)


@pytest.mark.parametrize("controller", ["pid-rising", "feedforward"])
def test_a_muscle_with_the_limit_0_is_left_out_and_the_others_do_the_work(plain_limb, controller):
    rig, highest = VirtualRig(plain_limb()), []
    rig.setup = replace(
        rig.setup, muscles=(replace(rig.setup.muscles[0], max_intensity=0.0), *rig.setup.muscles[1:])
    )
    calibration = rig.calibrate(Calibrate(short=True), lambda _, drive: highest.append(drive.intensities[0]))
    assert "m0 has the limit 0" in calibration.verdicts[0]
    task = Track(controller=controller, target=Circle(radius_deg=5, center_deg=(15, -10), cycles=1))
    outcome = rig.run(task, calibration, lambda _, drive: highest.append(drive.intensities[0]))
    assert outcome.fault is None and outcome.result["err_cm"] < 0.3
    assert max(highest) == 0


def test_pulses_that_the_stimulator_left_out_are_not_taken_for_a_slow_or_weak_muscle(calibrated, plain_limb):
    rig = VirtualRig(plain_limb())
    rig.refuses = lambda period: period % 30 < 2
    for muscle, whole in zip(
        rig.calibrate(Calibrate(short=True)).muscles, calibrated()[1].muscles, strict=True
    ):
        assert muscle.slopes == pytest.approx(whole.slopes, rel=0.03)
        assert muscle.steps[-1].dead_time_s == pytest.approx(whole.steps[-1].dead_time_s, abs=0.015)


@pytest.mark.parametrize("controller", ["pid-rising", "feedforward"])
def test_control_is_as_good_with_the_longest_output_queue_as_with_the_shortest(controller):
    rig = VirtualRig(make_limb("wrist", 0), delay_s=0.0075 + SHORTEST_S)
    calibration, task = (
        rig.calibrate(Calibrate(short=True)),
        Track(controller=controller, target=Circle(period_s=3)),
    )
    later = copy.deepcopy(rig)
    later.delay_s = 0.0075 + LONGEST_S
    short, long = (each.run(task, calibration).result for each in (rig, later))
    assert long["err_cm"] < short["err_cm"] + 0.1
    assert long["sdv_cm_s"] < 1.3 * short["sdv_cm_s"]


def test_dead_time_and_time_constant_are_exact_for_a_first_order_step():
    t_s = np.arange(30) * 0.05
    moved = 7 * (1 - np.exp(-np.maximum(t_s - 0.113, 0) / 0.27))
    assert fit_dead_time(np.ones(30), moved, 0.05) == pytest.approx((0.113, 0.27), rel=0.01)


def test_names_a_dead_muscle_and_the_direction_that_it_leaves_out_of_reach(calibrated):
    rig, calibration = calibrated(pulls=((40, -40, 0, 0), (0, 0, 40, 0)), noise_deg=0.1)
    assert [muscle.responds for muscle in calibration.muscles] == [True, True, True, False]
    assert "m3 does not respond" in calibration.verdicts[0]
    assert "negative j1 is out of reach" in calibration.verdicts[1]
    activity = build(Track(), rig.setup, calibration)
    assert "° short toward negative j1" in activity.warnings[0]
    assert activity.step(Sense(0.0, np.zeros(2))).intensities[3] == 0


def test_a_limb_that_never_moves_cannot_be_tracked(calibrated):
    rig, calibration = calibrated(pulls=((0, 0),))
    with pytest.raises(InputError, match="No muscle responded"):
        build(Track(), rig.setup, calibration)


def test_calls_a_steep_curve_steep(calibrated):
    assert "m0 is too steep" in calibrated(pulls=((40, -40),), on_mA=12, full_mA=14)[1].verdicts[0]


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("limb", [{"full_mA": 12}, {"damping": 0.15}, {"rad_s": 6}, {"rest_deg": 20}])
def test_a_strong_muscle_is_kept_inside_the_joints_range(plain_limb, limb, short):
    limb = plain_limb(pulls=((150,),), **limb)
    limb.ranges_deg = np.array([(-45, 45)])
    muscle = VirtualRig(limb).calibrate(Calibrate(short=short)).muscles[0]
    assert muscle.stopped_by == "joint"
    assert muscle.rising_deg[-1][0] > 0.3 * (45 - limb.rest_deg)


def test_widths_coarse_steps_and_skipped_ticks_give_the_same_curve(plain_limb):
    limb = plain_limb(pulls=((40,),))
    setup = VirtualRig(limb).setup
    by_width = replace(setup.muscles[0], unit="us", max_intensity=300, max_rise=25, step=2, mA_per_unit=0.1)
    setup = replace(setup, muscles=(by_width,), period_s=0.005)
    activity, angles, last, tick = build(Calibrate(), setup, None), np.zeros(1), np.zeros(1), 0
    while not (drive := activity.step(Sense(tick * 0.005, angles))).done:
        assert drive.intensities[0] % 2 == 0
        assert drive.intensities[0] <= min(last[0] + 25, 300)
        last, ticks = drive.intensities, 1 + tick % 4
        angles, tick = limb.step(last * 0.1, ticks * 0.005), tick + ticks
    muscle = identify(setup, json.loads(json.dumps(activity.result()))).muscles[0]
    assert (muscle.threshold, muscle.slopes[0]) == pytest.approx((84.8, 0.25), rel=0.03)


def test_a_calibration_that_was_cut_short_is_not_used(calibrated):
    setup = calibrated()[0].setup
    with pytest.raises(FesdError, match="cut short"):
        identify(setup, build(Calibrate(), setup, None).result())


def test_survives_json_and_refuses_a_newer_or_broken_file(calibrated):
    calibration = calibrated()[1]
    assert Calibration.parse(calibration.model_dump_json()) == calibration
    tables = calibration.model_dump(mode="json")
    with pytest.raises(InputError, match="version is 2"):
        Calibration.parse(json.dumps(tables | {"version": 2, "novel": 1}))
    tables["muscles"][1]["rising_deg"].pop()
    with pytest.raises(InputError, match=r"muscles\[1\].*a row per level"):
        Calibration.parse(json.dumps(tables))
    with pytest.raises(InputError, match="not valid JSON"):
        Calibration.parse("[" * 100_000)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "other"}, "the rig's are other, m1"),
        ({"unit": "us"}, "now in us"),
        ({"mA_per_unit": 1.5}, "another width_us"),
        ({"max_intensity": 15}, "above the limit of 15"),
    ],
)
def test_says_why_it_does_not_fit_a_rig(calibrated, change, words):
    rig, calibration = calibrated()
    first, *others = rig.setup.muscles
    with pytest.raises(InputError, match=words):
        calibration.check_fits(replace(rig.setup, muscles=(replace(first, **change), *others)))
