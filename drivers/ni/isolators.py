"""Isolators that follow a hardware-timed analog output.

The device plays a queue of samples and never repeats one. Each `fire` adds one period, pulses first, so
a host that falls silent leaves nothing but zeros behind its last pulses. A queue that runs dry
therefore stops at 0 V, and is started again.
"""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ..base import Capabilities, Delivered, DeviceError, Finding, Plan, Pulse, Stimulator
from ..clock import ClockFollower
from .device import NiDevice
from .queue import QueueLength
from .session import BUFFER_EMPTY, FIFO_EMPTY, Session, examine
from .settings import Amplitudes, Positive
from .waveform import Layout, Placed, render

IDLE_QUEUE_S = (0.17, 0.24)
"""Refill below the first, up to the second. It must drain within the lead-in of a run."""
BUFFER_S = 0.5
"""Beyond two periods."""
SLACK_S = 0.035
"""No pulse is written behind more than the queue's length and this."""
PAUSE_QUEUE_S = 0.012
"""Added to the queue while a run's commands pause, which spares calls."""
LINGER_S = 0.75
"""How long after a `fire` the run may still go on, so that the queue must stay short."""
STEADY_S = 0.002
"""Within this of the queue's length, pulses stay exactly one period apart."""
SHORTEST, LONGEST = 0.9, 1.05
"""The shares of a period to which a block may be cut or stretched, to bring the queue back."""
POLL_S = 0.05
DEADLINE_S = 0.3


class IsolatorSettings(Amplitudes):
    rate_hz: Positive = Field(default=20_000.0, ge=10_000, le=1_000_000)
    queue_s: Positive | None = Field(default=None, ge=0.005, le=0.06)
    """Unless given, it follows what the computer needs."""


class NiIsolators(NiDevice, Stimulator):
    """With `clock` set to None it starts by itself, and reports host time."""

    Settings = IsolatorSettings
    settings: IsolatorSettings
    role = "output"
    deadline_s = DEADLINE_S

    def __init__(self, settings: IsolatorSettings, plan: Plan) -> None:
        super().__init__(settings, plan)
        self.clock = settings.place
        self._rate_hz = rate_hz = settings.rate_hz
        self._layout, self._buffer = Layout(plan, rate_hz), round((BUFFER_S + 2 * plan.period_s) * rate_hz)
        self.capabilities = Capabilities(
            outputs=len(settings.outputs),
            max_current_mA=settings.max_current_mA,
            current_step_mA=settings.current_step_mA,
            min_width_us=1e6 / rate_hz,
            max_width_us=2000.0,
            width_step_us=1e6 / rate_hz,
            max_rate_hz=min(200.0, SHORTEST * rate_hz / max(1, self._layout.span)),
            min_doublet_s=self._layout.slot / rate_hz,
        )
        self._queue = QueueLength(settings.queue_s)
        self._forget()

    def _forget(self) -> None:
        self._task: Any = None
        self._follower: ClockFollower | None = None
        """None until the device is seen to run."""
        self._written = 0
        self._queued: deque[Placed] = deque()
        self._margins_s: deque[float] = deque(maxlen=8)
        self._fired_s = self._polled_s = -math.inf
        self._played: list[Delivered] = []
        self._running = self._dry = self.left_clock = False
        self.output_queue_s = self._queue.seconds

    def _start(self, session: Session) -> None:
        from nidaqmx.constants import AcquisitionType, RegenerationMode

        settings = self.settings
        self._task, self._writer = task, _ = session.analog_outputs(settings.outputs)
        task.timing.cfg_samp_clk_timing(self._rate_hz, sample_mode=AcquisitionType.CONTINUOUS)
        if abs((rate_hz := task.timing.samp_clk_rate) / self._rate_hz - 1) > 1e-9:
            raise DeviceError(
                f"The NI device {settings.place} would put out {rate_hz:.7g} samples a second, not "
                f"{self._rate_hz:g}; choose a rate_hz that divides its timebase, such as 20000."
            )
        task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
        task.out_stream.output_buf_size = self._buffer
        if self.clock:
            task.triggers.start_trigger.cfg_dig_edge_start_trig(f"/{settings.device}/ai/StartTrigger")
        self._write_zeros(IDLE_QUEUE_S[1])
        task.start()
        if not self.clock:
            self._follower = ClockFollower(time.monotonic())

    def close(self) -> None:
        session, self._session = self._session, None
        if session and self._task:
            if self._queued and self._follower:
                # Stopping in mid-pulse would leave its voltage on, and its charge unbalanced.
                end_s = self._follower.origin_s + self._queued[-1].end / self._rate_hz
                time.sleep(min(max(0.0, end_s + STEADY_S - time.monotonic()), 0.15))
            session.retry()
            session.attempt(lambda: session.release(self._task))
            session.attempt(lambda: session.analog_outputs(self.settings.outputs))
        if session:
            session.close()
        self._forget()

    def fire(self, pulses: Sequence[Pulse]) -> bool:
        self._fired_s, self._running = time.monotonic(), True
        with self._opened().errors(), self._noting_underflow():
            if not self._dry:
                return self._write_period(self._layout.place(pulses))
        return False

    def _write_period(self, placed: list[Placed]) -> bool:
        if self._follower is None:
            self._poll()
        margin_s, queue_s = self._margin_s(time.monotonic()), self._queue.seconds
        self._margins_s.append(margin_s)
        if not placed:
            self._write_zeros(queue_s + self.plan.period_s - margin_s)
            return True
        if margin_s > queue_s + SLACK_S + STEADY_S:
            # They would come too late. Leaving the period out also lets the queue drain.
            return False
        length = round(self._block_s(any(pulse.interval for pulse in placed)) * self._rate_hz)
        first = self._written
        self._queued += [pulse._replace(start=first + pulse.start) for pulse in placed]
        self._write(render(placed, len(self.settings.outputs), length, self.settings.scale_mA_per_V))
        return True

    def _block_s(self, doublets: bool) -> float:
        """A late `fire` finds the queue short, which says nothing: only the longest of late margins counts."""
        period_s, queue_s = self.plan.period_s, self._queue.seconds
        if (excess_s := self._margins_s[-1] - queue_s) > STEADY_S and not doublets:
            return max(period_s - excess_s, SHORTEST * period_s)
        if (lack_s := queue_s - max(self._margins_s)) > STEADY_S:
            return min(period_s + lack_s, LONGEST * period_s)
        return period_s

    def silence(self) -> None:
        self._running = False

    def service(self) -> tuple[list[Delivered], float]:
        low_s, full_s = self._levels_s(time.monotonic())
        with self._opened().errors(), self._noting_underflow():
            if self._dry:
                self._restart(full_s)
            if self._follower and (margin_s := self._margin_s(time.monotonic())) <= low_s + 0.001:
                self._write_zeros(full_s - margin_s)
            if time.monotonic() >= self._poll_due_s():
                self._poll()
        now, delivered, self._played = time.monotonic(), self._played, []
        refill_s = self._margin_s(now) - low_s if self._follower else POLL_S
        return delivered, 0.0 if self._dry else max(0.0, min(refill_s, self._poll_due_s() - now))

    @contextmanager
    def _noting_underflow(self) -> Iterator[None]:
        """Lets only the underflow through that may have left a pulse's voltage on."""
        daq_error = self._opened().DaqError
        try:
            yield
        except daq_error as error:
            if error.error_code not in (BUFFER_EMPTY, *FIFO_EMPTY):
                raise
            left_s = self._margin_s(time.monotonic())
            if error.error_code in FIFO_EMPTY and self._queued and left_s > STEADY_S:
                self._queued.clear()
                raise
            if self._running:
                self._queue.observe(left_s, 0.0)
            self._dry, self.left_clock = True, self.clock is not None
            self._take_played(self._written)
            self._queued.clear()

    def _restart(self, queue_s: float) -> None:
        """The input's trigger has long passed, so the output starts by itself."""
        # Stopping may report the underflow once more.
        with self._noting_underflow():
            self._task.stop()
        if self.clock:
            self._task.triggers.start_trigger.disable_start_trig()
        self._written, self._follower = 0, None
        self._margins_s.clear()
        self._write_zeros(queue_s)
        self._task.start()
        self._follower, self._dry = ClockFollower(time.monotonic()), False
        self._poll()

    def _levels_s(self, now: float) -> tuple[float, float]:
        """When to refill with zeros, and how far."""
        queue_s = self._queue.seconds
        if now - self._fired_s > self.plan.period_s + LINGER_S:
            return IDLE_QUEUE_S
        return (0.6 * queue_s, queue_s) if self._running else (queue_s, queue_s + PAUSE_QUEUE_S)

    def _poll_due_s(self) -> float:
        """Once the oldest period's pulses are out; without any, now and then to follow the clock."""
        if not self._follower:
            return self._polled_s + POLL_S / 2
        if not self._queued:
            return self._polled_s + 4 * POLL_S
        first = self._queued[0].start
        end = max(pulse.end for pulse in self._queued if pulse.start <= first + self._layout.span)
        return max(self._follower.origin_s + end / self._rate_hz + 0.001, self._polled_s + 0.005)

    def _poll(self) -> None:
        """A pulse counts as delivered only once the device says that it has played it."""
        generated = self._task.out_stream.total_samp_per_chan_generated
        self._polled_s = now = time.monotonic()
        if generated:
            self._follower = self._follower or ClockFollower(now)
            self._follower.observe((generated - 1) / self._rate_hz, now)
            self._take_played(generated)

    def _take_played(self, samples: int) -> None:
        on_clock = self.clock and not self.left_clock
        zero_s = self._follower.origin_s if self._follower and not on_clock else 0.0
        while self._queued and self._queued[0].end <= samples:
            start, width, output, current_mA, interval = self._queued.popleft()
            t_s, width_us = zero_s + start / self._rate_hz, width * 1e6 / self._rate_hz
            self._played.append(Delivered(t_s, output, current_mA, width_us, interval / self._rate_hz))

    def _margin_s(self, now: float) -> float:
        """How long the queue will last."""
        return self._written / self._rate_hz - (now - self._follower.origin_s if self._follower else 0.0)

    def _write_zeros(self, seconds: float) -> None:
        if (count := round(seconds * self._rate_hz)) > 1:
            self._write(np.zeros((len(self.settings.outputs), min(count, self._buffer))))

    def _write(self, block: NDArray[np.float64]) -> None:
        # nidaqmx drops the status of a gRPC write, so the count is the only sign of a partial one.
        if (taken := self._writer.write_many_sample(block, timeout=DEADLINE_S / 3)) != block.shape[1]:
            self._queued.clear()
            self.close()
            raise DeviceError(
                f"The NI device {self.settings.place} took only {taken} of {block.shape[1]} output samples."
            )
        if self._running and self._follower:
            self._queue.observe(self._margin_s(time.monotonic()), taken / self._rate_hz)
            self.output_queue_s = self._queue.seconds
        self._written += taken

    def wiring(self, output: int) -> dict[str, Any]:
        return self.settings.wiring(output)

    def check(self) -> list[Finding]:
        def cannot_shape(device: Any) -> Iterator[str]:
            if not device.ao_samp_clk_supported:
                yield f"{device.name} has no output clock, so it cannot shape pulses; use another device."
            elif self._rate_hz > (most_hz := device.ao_max_rate):
                yield f"{device.name} puts out {most_hz:g} samples a second at most, which is below rate_hz."

        return examine(self.settings, "ao", self.settings.outputs, cannot_shape)
