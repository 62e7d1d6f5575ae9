"""The emulated card punishes what NI's help says a real one does. The client here is bare nidaqmx."""

from types import SimpleNamespace

import grpc
import nidaqmx
import numpy as np
import pytest
from fesd.sim_hw.ni.card import Card
from fesd.sim_hw.ni.loads import Isolators
from fesd.sim_hw.ni.server import Server
from nidaqmx.constants import AcquisitionType, RegenerationMode
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter

PULSE_V = [1.0] * 2 + [-1.0] * 2 + [0.0] * 96
"""At 10 kHz: 200 µs a phase, in a block of 10 ms."""


class Bench:
    def __init__(self):
        self.now, self.felt = 0.0, []
        inputs = SimpleNamespace(
            align=lambda now: now, volts=lambda pins, *rest: np.full((len(pins), rest[-1]), 3.0)
        )
        self.card = Card(inputs, Isolators(10, self.felt.append), self)
        self.server = Server(self.card)
        self.channel = grpc.insecure_channel(f"127.0.0.1:{self.server.port}", [("grpc.enable_http_proxy", 0)])

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        with self.card.lock:
            self.card.advance()

    def task(self, terminal, rate_hz=10_000, range_V=5.0):
        task = nidaqmx.Task(grpc_options=nidaqmx.GrpcSessionOptions(self.channel, ""))
        add = (
            task.ai_channels.add_ai_voltage_chan
            if "/ai" in terminal
            else task.ao_channels.add_ao_voltage_chan
        )
        add(terminal, min_val=-range_V, max_val=range_V)
        task.timing.cfg_samp_clk_timing(rate_hz, sample_mode=AcquisitionType.CONTINUOUS)
        return task

    def play(self, volts, regenerate=False):
        task = self.task("Dev1/ao0")
        if not regenerate:
            task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
        write(task, volts)
        task.start()
        self.started_s = self.now
        return task


def write(task, volts, timeout=1.0):
    return AnalogMultiChannelWriter(task.out_stream).write_many_sample(np.array([volts]), timeout)


def read(task, count, timeout=1.0):
    volts = np.zeros((1, count))
    AnalogMultiChannelReader(task.in_stream).read_many_sample(volts, count, timeout)
    return volts


def code_of(action, *arguments):
    with pytest.raises(nidaqmx.DaqError) as caught:
        action(*arguments)
    return caught.value.error_code


@pytest.fixture
def bench():
    bench = Bench()
    yield bench
    bench.channel.close()
    bench.server.close()


def test_a_buffer_is_replayed_unless_that_is_forbidden(bench):
    bench.play(PULSE_V, regenerate=True)
    bench.sleep(0.095)
    np.testing.assert_allclose(
        bench.felt, [(bench.started_s + 0.01 * n, 0, 10, 200, 0) for n in range(10)], atol=0.002
    )


def test_after_an_underflow_the_last_voltage_stays_and_shows_as_direct_current(bench):
    task = bench.play([0.0] * 98 + [0.5] * 2)
    bench.sleep(0.05)
    assert code_of(write, task, PULSE_V) == code_of(task.stop) == -200290
    task.close()
    bench.sleep(0.06)
    assert sum(pulse.net_uC for pulse in bench.felt) == pytest.approx(5 * 100, rel=0.01)


def test_a_pulse_is_decoded_across_blocks_with_its_gap_and_its_imbalance(bench):
    task = bench.play([0.0] * 99 + [2.0])
    bench.sleep(0.009)
    write(task, [2.0, 2.0, 0.0, -2.0] + [0.0] * 60)
    bench.sleep(0.005)
    np.testing.assert_allclose(bench.felt, [(bench.started_s + 0.0099, 0, 20, 300, 4)], atol=0.002)


def test_a_write_to_a_full_buffer_times_out_part_done(bench):
    task = bench.play([0.0] * 1000)
    with pytest.raises(nidaqmx.errors.DaqWriteError) as caught:
        write(task, [0.0] * 1000, timeout=0.02)
    assert caught.value.error_code == -200292
    assert caught.value.samps_per_chan_written == pytest.approx(200, abs=3)


def test_misuse_gets_the_codes_of_the_real_driver(bench):
    assert code_of(bench.task, "Dev2/ai0") == -200220
    assert code_of(bench.task, "Dev1/ao99") == -200170
    assert code_of(bench.task, "Dev1/ai0:127") == -200332
    assert code_of(bench.task("Dev1/ao0").start) == -200462
    assert code_of(write, bench.task("Dev1/ao0"), [0.0, 5.1]) == -200561
    bench.task("Dev1/ai0").start()
    assert code_of(bench.task("Dev1/ai1").start) == -50103


def test_inputs_clip_at_their_range_time_out_and_overflow(bench):
    task = bench.task("Dev1/ai0", range_V=2.0)
    task.in_stream.input_buf_size = 1000
    task.start()
    np.testing.assert_allclose(read(task, 10), 2.0, atol=1e-4)
    assert code_of(read, task, 500, 0.01) == -200284
    bench.sleep(0.11)
    assert code_of(read, task, 10) == -200279


def test_a_rate_is_rounded_to_a_whole_share_of_the_timebase(bench):
    assert bench.task("Dev1/ai0", rate_hz=2048).timing.samp_clk_rate == 100e6 / 48828
