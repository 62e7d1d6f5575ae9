import numpy as np
import pytest
from fesd.signals.evoked import triggers
from fesd.signals.evoked.artefacts import Detector, doublet_intervals
from fesd.signals.evoked.follow import pair_by_name
from fesd.signals.evoked.recruitment import recruitment


def detect(emg, rate_hz, block=None):
    emg = np.atleast_2d(emg).astype(float)
    detector = Detector(len(emg), rate_hz)
    for start in range(0, emg.shape[1], block or emg.shape[1]):
        detector.feed(emg[:, start : start + (block or emg.shape[1])])
    return detector.finish()


@pytest.mark.parametrize("block", [None, 13, 4999])
def test_artefacts_give_every_pulse_and_doublet_in_blocks_of_any_size(bench, block):
    times_s, gaps_s = bench.train(9, (0.003, 0.015, 0.005, 0.008))
    found = detect([bench.emg([], [], 9, artefact=[]), bench.emg(times_s, 4, 9)], bench.RATE_HZ, block)
    assert (found.row, found.regular) == (1, True)
    np.testing.assert_allclose(found.t_s, times_s, atol=0.00011)
    np.testing.assert_allclose(doublet_intervals(found.t_s), gaps_s, atol=0.00021)


def test_the_artefact_is_found_and_not_the_far_larger_reflex(data):
    file = np.load(data / "evoked_hreflex_pairs.npz")
    np.testing.assert_allclose(detect(file["emg"], 2000).t_s, file["stim_s"], atol=0.0005)


def test_a_fast_train_with_a_missing_pulse_holds_no_doublets():
    assert not doublet_intervals(np.delete(np.arange(40) * 0.02, 20)).any()


def test_lone_pairs_are_doublets():
    found = doublet_intervals(np.array([1, 1.01, 2, 2.01, 3, 3.01]))
    np.testing.assert_allclose(found, [0, 0.01] * 3)


@pytest.mark.parametrize(("rest", "shape"), [(0, [5] * 40), (5, [0, 0]), (0, [3, 3, 0, -3, -3])])
@pytest.mark.parametrize("block", [7, 1000])
def test_a_trigger_line_gives_one_time_per_pulse(rest, shape, block):
    line = np.full((1, 1000), float(rest))
    for start in (100, 349, 700):
        line[0, start : start + len(shape)] = shape
    found = triggers.edges(lambda: (line[:, at : at + block] for at in range(0, 1000, block)), 5000)
    np.testing.assert_allclose(found * 5000, [100, 349, 700])


def test_channels_pair_with_the_muscle_whose_name_they_bear():
    names = ["ecr", "emg_FCR_2", "ECRB", "emg0", "biceps long 1"]
    assert pair_by_name(names, ["ECR", "FCR", "biceps", "biceps long"]) == (0, 1, -1, -1, 3)
    assert pair_by_name(["emg0", "emg1"], ["quadriceps"]) == (0, 0)


def test_a_sigmoid_recruits_half_at_its_midpoint():
    stimuli = np.arange(0, 20, 0.1)
    curve = recruitment(stimuli, 6 / (1 + np.exp(9.95 - stimuli)))
    assert curve.half_at == pytest.approx(10)
    assert curve.threshold == pytest.approx(9.95 - np.log(19), abs=0.1)
