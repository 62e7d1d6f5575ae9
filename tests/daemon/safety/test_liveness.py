"""The gate on the shared times, with each holder of the output falling silent in turn."""

import os

import pytest
from fesd.daemon.loop.virtual import IDEAL
from fesd.daemon.process import shared_memory
from fesd.daemon.process.messages import Request
from fesd.daemon.safety.gate import Gate
from fesd.daemon.safety.liveness import SilenceJudge, source_silence_s

RULES = {"alerts": {"rules": [{"topic": "strength", "below": 0.5}]}}
HOLDERS = ("supervisor", "loop", "gate", "monitor", "recorder", "owner")


@pytest.fixture
def fall_silent(make_rig):
    def run(silent, invalid=False, **tables):
        """All vouch every 25 ms, but for one after 1 s. Gives the last pulse's time from then, and the fault."""
        rig, fd = make_rig(**tables), shared_memory.create()
        liveness = shared_memory.SharedMemory(fd, rig).liveness
        os.close(fd)
        gate, last_s = Gate(rig, rig.limits, IDEAL, liveness.blame), None
        gate.arm(1)
        for beat in range(1, 81):
            now, gone = beat / 40, silent if beat > 40 else None
            for name in set(HOLDERS) - {gone}:
                liveness.vouch(name, now)
            if gone != "source-daq" or invalid:
                liveness.sampled("source-daq", gone != "source-daq", now, 0.1)
            # The worst case: requests and angles keep coming, so the vouching alone has to end the pulses.
            gate.sense(now, [0.0])
            if beat % 2:
                gate.submit(Request(1, now + 0.04, (5, 0), (0, 0), beat // 2))
            last_s = now - 1 if gate.step(now, liveness.held_until_s()) else last_s
        return last_s, gate.fault

    return run


@pytest.mark.parametrize(
    ("silent", "invalid", "name", "words"),
    [
        ("loop", False, "process_frozen", "loop"),
        ("supervisor", False, "process_frozen", "supervisor"),
        ("recorder", False, "process_frozen", "recorder"),
        ("monitor", False, "process_frozen", "monitor"),
        ("owner", False, "owner_gone", "client"),
        ("source-daq", False, "sensor_silent", "daq"),
        ("source-daq", True, "sensor_invalid", "daq"),
    ],
)
def test_whoever_falls_silent_ends_the_pulses_within_the_limit_and_is_named(
    fall_silent, silent, invalid, name, words
):
    last_s, fault = fall_silent(silent, invalid, monitor=RULES)
    assert 0 < last_s <= 0.1
    assert fault.name == name and words in fault.text


def test_a_frozen_supervisor_is_named_though_the_owner_fell_silent_with_it_a_moment_sooner(make_rig):
    rig, fd = make_rig(), shared_memory.create()
    liveness = shared_memory.SharedMemory(fd, rig).liveness
    os.close(fd)
    for name in HOLDERS:
        liveness.vouch(name, {"owner": 1.0, "supervisor": 1.03}.get(name, 1.25))
    liveness.sampled("source-daq", True, 1.25, 0.1)
    silence = SilenceJudge(0.1, liveness.blame).judge(1.26, liveness.held_until_s())
    assert silence.latches and "supervisor" in silence.who.text
    liveness.withdraw("source-daq")
    assert liveness.held_until_s() == 0


def test_a_monitor_that_no_rule_depends_on_does_not_hold_the_output(fall_silent):
    last_s, fault = fall_silent("monitor")
    assert last_s > 0.9 and fault is None


def test_only_a_source_that_the_loop_does_not_steer_by_may_be_slow(make_rig):
    rig = make_rig(sources={"daq": {"driver": "any", "silence_s": 5}, "nirs": {"driver": "any"}})
    assert source_silence_s(rig, "daq", [10], steers=True) == 0.1
    assert source_silence_s(rig, "daq", [10], steers=False) == 5
    assert source_silence_s(rig, "nirs", [10, 1000, 0], steers=False) == 0.25
