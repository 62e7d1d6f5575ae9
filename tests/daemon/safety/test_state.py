import pytest
from fesd.daemon.process.messages import Arm, Bounds, Disarm, Hold, StartRun, StopRun
from fesd.daemon.safety.state import State
from fesd.protocol.errors import FesdError, NotReadyError
from fesd.protocol.faults import REACTIONS, Fault

START, BOUNDS = StartRun(1, {"kind": "track"}, None, {}), Bounds([9.75], [(-10, 10)])
DISARM = ("gate", Disarm())


class Bench:
    def __init__(self):
        self.orders, self.events, self.endings = [], [], []
        self.state = State(
            ["loop", "gate"],
            0.5,
            lambda *order: self.orders.append(order),
            lambda event, **fields: self.events.append((event, fields)),
            lambda *ending: self.endings.append(ending[:3]),
        )

    def running(self):
        self.state.ready("loop")
        self.state.ready("gate")
        self.state.start(START, BOUNDS)
        assert self.state.arm(1)
        assert self.orders == [("loop", START), ("gate", Arm(1, BOUNDS))]
        self.orders.clear()


@pytest.fixture
def bench():
    return Bench()


def test_nothing_starts_until_every_process_is_ready(bench):
    bench.state.ready("loop")
    assert bench.state.name == "starting"
    with pytest.raises(NotReadyError, match="gate"):
        bench.state.start(START, BOUNDS)
    bench.state.ready("gate")
    bench.state.reset()
    assert (bench.state.name, bench.orders) == ("idle", [])


def test_one_client_owns_the_rig(bench):
    bench.running()
    with pytest.raises(FesdError, match="owns the rig"):
        bench.state.start(StartRun(2, {}, None, {}), BOUNDS)


def test_a_stop_disarms_the_gate_first(bench):
    bench.running()
    for _ in range(2):
        bench.state.end("stopped", "By hand.", 0)
    assert bench.orders == [DISARM, ("loop", StopRun(1))]
    assert (bench.state.name, bench.endings) == ("idle", [(1, "stopped", "By hand.")])


def test_a_run_that_was_stopped_while_it_was_built_never_arms_the_gate(bench):
    bench.running()
    bench.state.end("done", "", 0)
    bench.state.start(StartRun(2, {}, None, {}), BOUNDS)
    bench.state.end("stopped", "", 0)
    assert not bench.state.arm(2)
    assert ("gate", Arm(2, BOUNDS)) not in bench.orders


@pytest.mark.parametrize("name", REACTIONS)
def test_every_fault_latches_and_ends_the_run_even_if_the_loop_is_dead(bench, name):
    bench.running()
    bench.state.trip(Fault(name, "first"), 0)
    bench.state.watch(0.99, lambda _: None)
    assert (DISARM in bench.orders) == (REACTIONS[name] == "at once")
    bench.state.watch(1.01, lambda _: None)
    assert DISARM in bench.orders
    assert bench.endings == [(1, "fault", "first")]
    with pytest.raises(FesdError, match="first"):
        bench.state.start(START, BOUNDS)


def test_a_frozen_gate_is_noticed_without_its_help(bench):
    def gate_silent_since_10_s(before_s):
        return Fault("process_frozen", "gate") if before_s > 10 else None

    bench.running()
    bench.state.watch(10.39, gate_silent_since_10_s)
    assert bench.state.name == "active"
    bench.state.watch(10.41, gate_silent_since_10_s)
    assert bench.endings == [(1, "fault", "gate")]


def test_a_graver_fault_cuts_a_ramp_short_but_the_first_cause_stays(bench):
    bench.running()
    bench.state.trip(Fault("oscillation", "first"), 0)
    with pytest.raises(NotReadyError):
        bench.state.reset()
    bench.state.trip(Fault("sensor_silent", "second"), 0.1)
    assert DISARM in bench.orders
    bench.state.trip(Fault("device_error", "third"), 0.2)
    assert [fields["text"] for event, fields in bench.events if event == "fault"] == ["first"]


def test_reset_waits_for_the_device_and_starts_nothing(bench):
    bench.running()
    bench.state.down("gate", Fault("device_error", "Unplugged."), 0)
    with pytest.raises(NotReadyError, match="Unplugged"):
        bench.state.reset()
    assert bench.state.ready("gate")
    assert bench.state.name == "fault"
    bench.state.reset()
    assert bench.state.name == "idle"
    assert not [order for _, order in bench.orders if isinstance(order, Arm | StartRun)]


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize(
    ("by_owner", "hold", "in_visit", "holds"),
    [
        (False, False, True, True),
        (True, False, True, False),
        (False, False, False, False),
        (False, True, False, True),
    ],
)
def test_in_a_visit_any_stop_but_the_owners_holds(bench, running, by_owner, hold, in_visit, holds):
    bench.running()
    if not running:
        bench.state.end("done", "", 0)
    assert bench.state.stop("pain", 0, run=None, by_owner=by_owner, hold=hold, in_visit=in_visit) == running
    assert bench.endings == [(1, "stopped", "The run was stopped: pain.") if running else (1, "done", "")]
    assert bench.state.name == ("fault" if holds else "idle")
    assert (("gate", Hold("The rig was stopped: pain.")) in bench.orders) == holds


def test_a_stop_for_another_run_spares_this_one_only_outside_a_visit(bench):
    bench.running()
    stops = [
        bench.state.stop("", 0, run=7, by_owner=False, hold=False, in_visit=each) for each in (False, True)
    ]
    assert stops == [False, True]


def test_no_reset_while_the_emergency_switch_is_open(bench):
    bench.running()
    bench.state.switch_open = True
    bench.state.trip(Fault("device_error", "No power."), 0)
    with pytest.raises(FesdError, match="emergency switch"):
        bench.state.reset()
    assert bench.state.name == "fault"
