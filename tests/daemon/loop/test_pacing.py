import numpy as np
import pytest
from fesd.daemon.loop.pacing import Pacer


def ages_s(every_s, phase_s, ticks, idle_ticks=40):
    """The newest sample's age at each tick, and the ticks' times."""
    pacer, ages, times = Pacer(0.05, 100.0), [], []
    for tick in range(ticks):
        now = pacer.deadline_s
        ages.append((now - phase_s) % every_s)
        times.append(now)
        pacer.arrived(now - ages[-1], round(every_s, 4))
        assert pacer.due(now) == tick
        pacer.done(tick, running=tick >= idle_ticks)
    return np.array(ages), np.array(times)


@pytest.mark.parametrize("phase_s", [0.0001, 0.003, 0.0079, 0.0099])
@pytest.mark.parametrize("drift", [-1e-4, 0, 1e-4])
def test_ticks_settle_just_behind_the_samples_and_follow_a_drifting_crystal(phase_s, drift):
    ages, times = ages_s(0.01 * (1 + drift), phase_s, 5000)
    assert ages[40:] == pytest.approx(0.002, abs=5e-5)
    assert np.diff(times[40:]) == pytest.approx(0.05, abs=1.01e-5)


def test_samples_in_another_rhythm_leave_the_ticks_alone():
    assert np.diff(ages_s(0.012, 0.003, 100)[1]) == pytest.approx(0.05, abs=1e-12)


def test_a_stall_skips_ticks_and_keeps_the_grid():
    pacer = Pacer(0.05, 0.0)
    for now, tick in ((0.051, 0), (0.26, 4)):
        assert pacer.due(now) == tick
        pacer.done(tick, running=True)
    assert (pacer.missed, pacer.deadline_s) == (3, pytest.approx(0.3))
