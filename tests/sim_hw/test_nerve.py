import numpy as np
import pytest
from fesd.sim_hw.nerve.cuff import THREE_FIBRES, Fibre, potential_uV, record
from fesd.sim_hw.nerve.fibre import action_potential, gate_rates


def test_gates_rest_at_frankenhaeuser_and_huxleys_values():
    opening, closing = gate_rates(np.zeros(1))
    assert (opening / (opening + closing))[:, 0] == pytest.approx([0.0005, 0.8249, 0.0268, 0.0049], abs=5e-5)


def test_the_action_potential_has_a_frog_fibres_height_and_speed():
    wave = action_potential()
    assert 105 < wave.membrane_mV.max() < 120
    assert 1.8 < wave.velocity_m_s(10) / 10 < 2.6


def test_a_node_gives_back_the_charge_that_it_takes():
    current = action_potential().outward_nA_per_um
    assert abs(current.sum()) < 0.01 * np.abs(current).sum()


def test_close_to_a_node_the_potential_is_that_of_a_point_current():
    wave, fibre = action_potential(), Fibre(10, distance_mm=0.002)
    volts = 3.0 * 10e-9 * wave.outward_nA_per_um.min() / (4 * np.pi * 2e-6)
    assert potential_uV(fibre, np.zeros(1))[0] == pytest.approx(1e6 * volts, rel=0.01)


def test_a_recording_has_the_stated_noise_and_spike_times():
    made = record(THREE_FIBRES[:1], 4, snr=5)
    assert np.abs(made.clean_uV).max() / np.std(made.eng_uV - made.clean_uV) == pytest.approx(5, rel=0.02)
    at = np.round(made.spikes_s[0] * made.rate_hz).astype(int)
    assert 55 < len(at) < 105
    assert np.abs(made.clean_uV[at]).min() > 0.8 * np.abs(made.clean_uV).max()
