import numpy as np
import pytest


class Bench:
    """A linear muscle in closed form: each pulse gives an artefact and the derivative of a Gaussian."""

    RATE_HZ = 5000.0
    CENTRE_S, WIDTH_S = 0.009, 0.0015

    def wave(self, t_s, delay_s=0.0):
        """1 from peak to peak. The peak lies WIDTH_S before the centre, and the trough as far after it."""
        x = (self.CENTRE_S + delay_s - t_s) / self.WIDTH_S
        return 0.5 * x * np.exp(0.5 - x * x / 2)

    def emg(self, times_s, sizes, duration_s, *, artefact=3.0, noise=0.002, delay_s=0.0, seed=0):
        signal = np.random.default_rng(seed).normal(0, noise, round(duration_s * self.RATE_HZ))
        for t_s, size, spike in np.broadcast(times_s, sizes, artefact):
            at = np.arange(int(np.ceil(t_s * self.RATE_HZ - 1e-9)), int((t_s + 0.03) * self.RATE_HZ))
            at = at[at < len(signal)]
            since_s = at / self.RATE_HZ - t_s
            signal[at] += size * self.wave(since_s, delay_s) + spike * np.exp(-since_s / 0.0002)
        return signal

    def train(self, duration_s, intervals_s=(), period_s=0.05003):
        """Times, and intervals as in a table of pulses. The period is no whole number of samples."""
        times_s, gaps_s = [], []
        for index, t_s in enumerate(np.arange(0.11, duration_s - 0.1, period_s)):
            interval_s = (
                intervals_s[index // 10 % len(intervals_s)] if intervals_s and index % 10 == 9 else 0.0
            )
            for gap_s in sorted({0.0, interval_s}):
                times_s.append(t_s + gap_s)
                gaps_s.append(gap_s)
        return np.array(times_s), np.array(gaps_s)

    def table(self, times_s, intervals_s=0.0, levels=1.0, channel=0):
        return np.column_stack(np.broadcast_arrays(times_s * self.RATE_HZ, channel, levels, intervals_s))

    def run(self, monitor, emg, table, block=None):
        monitor.add_pulses(table)
        emg = np.atleast_2d(emg)
        starts = range(0, emg.shape[1], block or emg.shape[1])
        reports = [
            r for start in starts for r in monitor.feed(emg[:, start : start + (block or emg.shape[1])])
        ]
        return reports + monitor.finish()


@pytest.fixture(scope="session")
def bench():
    return Bench()
