"""A pulse modulator: analog outputs set the amplitudes, and it makes pulses while its enable line is high.

An analog output outlives its program, so the DAQ's hardware watchdog owns that line. Only `fire` feeds it.
"""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import model_validator

from ...protocol.errors import InputError
from ..base import Capabilities, Delivered, DeviceError, Finding, Plan, Pulse, Stimulator
from .device import NiDevice
from .session import Session, examine
from .settings import Amplitudes, Line, Positive

# In periods. A pulse comes half of one after its `fire`, give or take STRAY, and the watchdog expires before
# the next, so that no level is used twice. That leaves a tenth of a period either way for the calls themselves.
STRAY, WATCHDOG = 0.1, 1.3
CLOSEST = 1 / 1.2
"""Any rig's rate limit allows pulses this close."""
LATE_S = 0.05
"""A `fire` that was held up for longer raises the line no more: its command has expired."""
POLL_S = 0.25
DEADLINE_S = 0.3
EXPIRED = (-200678, -200644)


class ModulatorSettings(Amplitudes):
    enable_line: Line
    rate_hz: Positive
    width_us: Positive
    """Both as set on the modulator."""

    @model_validator(mode="before")
    @classmethod
    def _needs_a_watchdog(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "enable_line" not in keys:
            raise ValueError(
                "enable_line is missing; without a line under the DAQ's watchdog, "
                "the modulator would go on stimulating after a crash"
            )
        return keys


class NiModulator(NiDevice, Stimulator):
    Settings = ModulatorSettings
    settings: ModulatorSettings
    role = "output"
    deadline_s = DEADLINE_S

    def __init__(self, settings: ModulatorSettings, plan: Plan) -> None:
        super().__init__(settings, plan)
        if abs(settings.rate_hz * plan.period_s - 1) > 1e-3:
            raise InputError(
                f"rate_hz is {settings.rate_hz:g}, but the rig's pulse rate is {1 / plan.period_s:g} Hz; "
                "set pulse_rate_hz and the modulator alike"
            )
        if WATCHDOG * plan.period_s > POLL_S:
            raise InputError(
                f"rate_hz must be at least {WATCHDOG / POLL_S:.2g} for the watchdog to act in time"
            )
        self.capabilities = Capabilities(
            outputs=len(settings.outputs),
            max_current_mA=settings.max_current_mA,
            current_step_mA=settings.current_step_mA,
            min_width_us=settings.width_us,
            max_width_us=settings.width_us,
            width_step_us=settings.width_us,
            max_rate_hz=1.001 * settings.rate_hz,
            width_modulation=False,
        )
        self._line = f"{settings.device}/{settings.enable_line}"
        self._timeout_s = WATCHDOG * plan.period_s
        self._forget()

    def _forget(self) -> None:
        self._enable: Any = None
        self._watchdog: Any = None
        self._levels: Any = None
        self._enabled = False
        """The line may be high."""
        self._pulses: Sequence[Pulse] = ()
        self._owed = 0
        """How many of those have yet to come."""
        self._delivered: list[Delivered] = []
        self._next_s = math.inf
        self._fed_s = self._polled_s = self._pulsed_s = -math.inf

    def _start(self, session: Session) -> None:
        from nidaqmx.constants import Level
        from nidaqmx.stream_writers import DigitalSingleChannelWriter
        from nidaqmx.types import DOExpirationState

        # The line goes low before a dead process's watchdog is cleared, as that may still be guarding it.
        task = session.task("do")
        task.do_channels.add_do_chan(self._line)
        self._enable = DigitalSingleChannelWriter(task.out_stream)
        self._enable.verify_array_shape = False
        self._lower()
        task, self._levels = session.analog_outputs(self.settings.outputs)
        task.start()
        self._watchdog = session.watchdog(self._timeout_s)
        self._watchdog.cfg_watchdog_do_expir_states([DOExpirationState(self._line, Level.LOW)])
        # A device without a watchdog must be refused now, not at the first run.
        self._watchdog.clear_expiration()
        self._watchdog.start()
        self._watchdog.stop()

    def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.retry()
            if self._enabled and not session.attempt(self._lower):
                # The watchdog must drop the line before it is cleared.
                time.sleep(max(0.0, self._fed_s + self._timeout_s + 0.005 - time.monotonic()))
            if self._levels:
                session.attempt(lambda: self._set_levels(()))
            session.close()
        self._forget()

    def fire(self, pulses: Sequence[Pulse]) -> bool:
        expires_s = time.monotonic() + LATE_S
        with self._opened().errors():
            self._set_levels(pulses)
            now, period_s = time.monotonic(), self.plan.period_s
            in_step = abs(self._next_s - now - period_s / 2) <= STRAY * period_s
            if in_step and self._unless_expired(self._watchdog.reset_timer):
                self._fed_s = now
            elif not self._restart(expires_s):
                self._owed = 0
                return False
        return True

    def _restart(self, expires_s: float) -> bool:
        """The line's rise sets the modulator's rhythm. False if it stays low."""
        if self._enabled:
            self._lower()
        half_s = self.plan.period_s / 2
        wait_s = max(0.0, self._pulsed_s + CLOSEST * self.plan.period_s - half_s - time.monotonic())
        time.sleep(wait_s)
        self._watchdog.stop()
        self._watchdog.clear_expiration()
        self._watchdog.start()
        if time.monotonic() > expires_s + wait_s:
            return False
        self._fed_s, self._enabled = time.monotonic(), True
        if raised := self._unless_expired(lambda: self._enable.write_one_sample_one_line(True)):
            self._next_s = time.monotonic() + half_s
        return raised

    def _lower(self) -> None:
        self._unless_expired(lambda: self._enable.write_one_sample_one_line(False))
        self._count(time.monotonic())
        self._enabled, self._next_s = False, math.inf

    def _unless_expired(self, action: Any) -> bool:
        """An expired watchdog has done its job, and holds the line low. Whether to go on is the gate's call."""
        from nidaqmx.errors import DaqError

        try:
            action()
        except DaqError as error:
            if error.error_code not in EXPIRED:
                raise
            return False
        return True

    def _set_levels(self, pulses: Sequence[Pulse]) -> None:
        volts = np.zeros(len(self.settings.outputs))
        for pulse in pulses:
            volts[pulse.output] = pulse.current_mA / self.settings.scale_mA_per_V
        if self._levels.write_one_sample(volts) != 1:
            raise DeviceError(f"The NI device {self.settings.place} did not take the modulator's levels.")
        self._count(time.monotonic())
        self._pulses = [pulse for pulse in pulses if pulse.current_mA > 0]
        self.dropped_pulses, self._owed = self.dropped_pulses + self._owed, len(self._pulses)

    def silence(self) -> None:
        if self._session and self._enabled:
            with self._session.errors():
                self._lower()
                self._set_levels(())
                self._watchdog.stop()

    def service(self) -> tuple[list[Delivered], float]:
        session, now = self._opened(), time.monotonic()
        self._count(now)
        if now - max(self._polled_s, self._fed_s) >= POLL_S:
            self._polled_s = now
            self.silence()
            with session.errors():
                self._set_levels(())  # Also shows whether the device is still there.
        delivered, self._delivered = self._delivered, []
        return delivered, min(max(0.001, self._next_s - now), POLL_S)

    def _count(self, now: float) -> None:
        """The modulator tells nothing, so its pulses are reckoned from when the line rose."""
        while self._next_s <= now:
            if self._next_s > self._fed_s + self._timeout_s:
                self._next_s = math.inf
                return
            width_us = self.settings.width_us
            self._delivered += [
                Delivered(self._next_s, p.output, p.current_mA, width_us) for p in self._pulses
            ]
            self._pulsed_s, self._next_s, self._owed = self._next_s, self._next_s + self.plan.period_s, 0

    def wiring(self, output: int) -> dict[str, Any]:
        return self.settings.wiring(output)

    def check(self) -> list[Finding]:
        def no_line(device: Any) -> Iterator[str]:
            if device.name == self.settings.device and self._line not in device.do_lines.channel_names:
                yield f"{device.name} has no digital output {self.settings.enable_line}."

        return examine(self.settings, "ao", self.settings.outputs, no_line)
