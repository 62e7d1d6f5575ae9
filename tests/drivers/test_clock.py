import numpy as np
import pytest
from fesd.drivers.clock import ClockFollower


@pytest.mark.parametrize("ppm", [-500, -50, 0, 50, 500])
def test_under_drift_and_jitter_samples_look_neither_stale_nor_early(ppm):
    device_s = np.arange(1, 30_000) * 0.01
    true_s = 100 + device_s * (1 + ppm / 1e6)
    arrived_s = true_s + 0.0005 + np.random.default_rng(0).exponential(0.001, len(true_s))
    follower, placed_s = ClockFollower(100.02), []
    for device, arrived in zip(device_s.tolist(), np.maximum.accumulate(arrived_s).tolist(), strict=True):
        follower.observe(device, arrived)
        placed_s.append(follower.origin_s + device)
        assert placed_s[-1] <= arrived + 1e-9
    assert np.abs(placed_s - true_s)[100:].max() < 0.001
    if abs(ppm) <= 50:  # Within a crystal's tolerance, no step is as long as a sample at 5 kHz.
        assert np.abs(np.diff(placed_s) - 0.01)[100:].max() < 0.0002


def test_a_lasting_backlog_still_looks_old():
    follower = ClockFollower(0.0)
    for tick in range(1000):
        follower.observe(tick / 100, tick / 100 + 0.3)
    assert follower.origin_s < 0.011
