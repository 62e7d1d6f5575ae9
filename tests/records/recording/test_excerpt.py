import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.records.recording import open_recording
from fesd.records.recording.excerpt import cut_span, cut_trial
from fesd.records.recording.summary import Summary


@pytest.fixture
def whole(recorder):
    """10 s whose EMG tells the time. Run 2 follows run 1 so closely that 1's last pulse comes after 2's start."""
    made = recorder()
    for block in range(100):
        made.frame("emg", np.tile(np.arange(100) + 100 * block, (2, 1)), block / 10, 100 * block)
    for run, name, start_s, end_s in ((1, "2", 1.0, 3.0), (2, "twin", 3.01, 5.0), (3, "twin", 7.0, None)):
        made.event(start_s, "run_started", run=run, task={"kind": "constant", "name": name})
        for t_s in np.arange(start_s + 0.3, (end_s or 9.9) + 0.04, 0.0866):
            made.pulse(t_s, 0, run)
        if end_s:
            made.event(end_s, "run_ended", run=run, outcome="done", result={})
    made.event(6.0, "calibrated", calibration={"taken": "at 6 s"})
    return open_recording(made.close())


def test_each_pulse_is_in_its_own_trial_alone(whole):
    assert whole.pulses()[whole.pulses()["current_mA"] == 1]["t_s"].max() - whole.start_s > 3.01
    first, last = cut_trial(whole, "1"), cut_trial(whole, "3")
    assert first.pulses().tolist() == whole.pulses()[whole.pulses()["current_mA"] == 1].tolist()
    assert last.pulses().tolist() == whole.pulses()[whole.pulses()["current_mA"] == 3].tolist()
    assert [(e["event"], e["run"]) for e in first.events()] == [("run_started", 1), ("run_ended", 1)]
    assert (first.metadata["calibration"], last.metadata["calibration"]) == (None, {"taken": "at 6 s"})


def test_a_name_goes_before_a_number_and_a_repeated_one_is_refused(whole):
    assert cut_trial(whole, "2").metadata["excerpt"]["run"] == 1
    with pytest.raises(InputError, match="runs 2, 3 are all named 'twin'"):
        cut_trial(whole, "twin")
    with pytest.raises(InputError, match=r"has 1 \(2\), 2 \(twin\), 3 \(twin\)"):
        cut_trial(whole, "circle")


def test_a_span_is_cut_to_the_sample_and_knows_the_run_under_way(whole):
    part = cut_span(whole, 2.0495, 4.2505)
    emg = part.stream("emg")
    assert emg.data[0].tolist() == list(range(2050, 4251)) and not emg.gaps
    assert emg.t_s[0] - part.start_s == pytest.approx(0.0005)
    assert [(run.number, run.start_s) for run in Summary(part).runs] == [(1, 0), (2, pytest.approx(0.9605))]


@pytest.mark.parametrize(
    ("span", "words"), [((20, 30), r"lasts 9\.9 s"), ((3, 2), "earlier"), ((np.nan, 2), "earlier")]
)
def test_a_span_without_samples_is_refused(whole, span, words):
    with pytest.raises(InputError, match=words):
        cut_span(whole, *span)
