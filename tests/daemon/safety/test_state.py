import pytest
from fesd.daemon.safety.state import State
from fesd.protocol.errors import FesdError, InputError, NotReadyError
from fesd.protocol.faults import REACTIONS, Fault
from fesd.protocol.losses import tally

TASK = {"kind": "track"}


class Bench:
    def __init__(self, realtime=True):
        self.orders, self.events, self.pulses = [], [], tally(0, {})
        self.state = State(
            ["loop", "gate"],
            0.5,
            lambda process, kind, **_: self.orders.append((process, kind)),
            lambda event, **fields: self.events.append((event, fields)),
            lambda _: self.pulses,
            realtime,
        )

    def running(self):
        self.state.ready("loop")
        self.state.ready("gate")
        run = self.state.start(TASK, None)
        self.state.started(run.id)
        self.orders.clear()
        return run


@pytest.fixture
def bench():
    return Bench()


def test_nothing_starts_until_every_process_is_ready(bench):
    bench.state.ready("loop")
    assert bench.state.name == "starting"
    with pytest.raises(NotReadyError, match="gate"):
        bench.state.start(TASK, None)
    bench.state.ready("gate")
    assert bench.state.name == "idle"


def test_one_client_owns_the_rig(bench):
    run = bench.running()
    with pytest.raises(FesdError, match="owns the rig"):
        bench.state.start(TASK, None)
    with pytest.raises(InputError, match="token"):
        bench.state.owned("guess")
    assert bench.state.owned(run.token) is run


def test_stop_disarms_the_gate_first_and_the_figures_follow(bench):
    run = bench.running()
    bench.state.end("stopped", "By hand.", 0)
    assert bench.orders == [("gate", "disarm"), ("loop", "stop")]
    assert bench.state.name == "idle"
    assert "outcome" not in run.status()
    bench.state.close(run.id, {"err_cm": 1}, 0)
    assert (run.status()["outcome"], run.status()["result"]["err_cm"]) == ("stopped", 1)


def test_a_run_that_was_stopped_while_it_was_built_never_arms_the_gate(bench):
    bench.state.close(bench.running().id, {}, 0)
    run = bench.state.start(TASK, None)
    bench.state.end("stopped", "", 0)
    bench.state.started(run.id)
    assert ("gate", "arm") not in bench.orders


@pytest.mark.parametrize("name", REACTIONS)
def test_every_fault_latches_and_ends_the_run_even_if_the_loop_is_dead(bench, name):
    run = bench.running()
    bench.state.trip(Fault(name, "first"), 0)
    assert (("gate", "disarm") in bench.orders) == (REACTIONS[name] == "at once")
    bench.state.expire(1.01)
    assert ("gate", "disarm") in bench.orders
    assert (run.status()["outcome"], run.status()["text"]) == ("fault", "first")
    with pytest.raises(FesdError, match="first"):
        bench.state.start(TASK, None)


def test_a_graver_fault_cuts_a_ramp_short_but_the_first_cause_stays(bench):
    bench.running()
    bench.state.trip(Fault("oscillation", "first"), 0)
    with pytest.raises(NotReadyError):
        bench.state.reset()
    bench.state.trip(Fault("sensor_silent", "second"), 0.1)
    assert ("gate", "disarm") in bench.orders
    assert [fields["text"] for event, fields in bench.events if event == "fault"] == ["first"]


def test_reset_waits_for_the_device_and_starts_nothing(bench):
    bench.running()
    bench.state.waiting_for["gate"] = "Unplugged."
    bench.state.trip(Fault("device_error", "Unplugged."), 0)
    with pytest.raises(NotReadyError, match="Unplugged"):
        bench.state.reset()
    bench.state.ready("gate")
    assert bench.state.name == "fault"
    bench.state.reset()
    assert bench.state.name == "idle"
    assert not {("gate", "arm"), ("loop", "start")} & set(bench.orders)


@pytest.mark.parametrize(("lost", "warned"), [(30, False), (31, True)])
def test_past_three_percent_of_lost_pulses_the_owner_is_warned_once(bench, lost, warned):
    run = bench.running()
    bench.pulses = tally(1000, {"late_request": lost})
    bench.state.expire(0)
    assert bool(run.warnings) == warned
    bench.state.close(run.id, {}, 1)
    assert len(run.warnings) == warned
    assert run.status()["result"]["pulses"]["expired"] == run.status()["pulses"]["expired"] == lost


def test_a_short_runs_losses_are_judged_at_its_end(bench):
    run = bench.running()
    bench.pulses = tally(20, {"limit": 2})
    bench.state.expire(0)
    assert not run.warnings
    bench.state.close(run.id, {}, 1)
    assert "Of 20 pulses, 2 were lowered because" in run.warnings[0]


@pytest.mark.parametrize("realtime", [False, True])
def test_real_time_priority_is_advised_only_where_it_is_missing(realtime):
    bench = Bench(realtime)
    run = bench.running()
    bench.pulses = tally(100, {"stimulator": 10})
    bench.state.close(run.id, {}, 1)
    assert ("real-time priority" in run.warnings[0]) != realtime
