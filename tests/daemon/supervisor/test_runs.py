import pytest
from fesd.daemon.supervisor.runs import Runs
from fesd.protocol.errors import InputError
from fesd.protocol.losses import tally


def begin(asked=0, realtime=True, **causes):
    runs = Runs(lambda *_, **__: None, lambda _: tally(asked, causes), realtime)
    return runs, runs.add({"kind": "track", "name": ""}, None)


def finish(runs, run):
    runs.ended(run.id, "done", "", 1)
    runs.close(run.id, {})
    return run.status()


def test_only_the_token_owns_a_run():
    runs, run = begin()
    assert runs.owned(run.token) is run
    with pytest.raises(InputError, match="token"):
        runs.owned("guess")


def test_the_owner_hears_the_outcome_with_the_figures():
    runs, run = begin()
    runs.ended(run.id, "stopped", "By hand.", 0)
    assert "outcome" not in run.status() and runs.current is None
    runs.close(run.id, {"err_cm": 1})
    assert (run.status()["outcome"], run.status()["result"]["err_cm"]) == ("stopped", 1)


def test_a_dead_loop_delays_the_outcome_by_half_a_second_at_most():
    runs, run = begin()
    runs.ended(run.id, "fault", "Dead.", 0)
    runs.watch(0.51)
    assert (run.status()["outcome"], run.status()["text"]) == ("fault", "Dead.")


@pytest.mark.parametrize(("lost", "warned"), [(30, False), (31, True)])
def test_past_three_percent_of_lost_pulses_the_owner_is_warned_once(lost, warned):
    runs, run = begin(1000, late_request=lost)
    runs.watch(0)
    assert len(run.warnings) == warned
    status = finish(runs, run)
    assert len(run.warnings) == warned
    assert status["result"]["pulses"]["expired"] == status["pulses"]["expired"] == lost


def test_a_short_runs_losses_are_judged_at_its_end():
    runs, run = begin(20, limit=2)
    runs.watch(0)
    assert not run.warnings
    assert "Of 20 pulses, 2 were lowered because" in finish(runs, run)["warnings"][0]


@pytest.mark.parametrize("realtime", [False, True])
def test_real_time_priority_is_advised_only_where_it_is_missing(realtime):
    assert ("real-time priority" in finish(*begin(100, realtime, stimulator=10))["warnings"][0]) != realtime
