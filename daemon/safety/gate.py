"""The gate's logic: the only way from a request to a pulse. It knows no control law and reads no clock."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...drivers.base import Capabilities, Pulse
from ...protocol.faults import Fault
from ..rig.tables import Channel, Limits, Rig
from .ledger import Counts, Ledger
from .silence import Blame, Silence

_CAUSES = {"sensor_silent": "sensor", "sensor_invalid": "sensor", "owner_gone": "owner"}


class Request(NamedTuple):
    """One period's pulses."""

    run: int
    expires_s: float
    intensities: Sequence[float]
    doublets_s: Sequence[float]
    period: int = 0
    """Counts the run's pulse periods, so that a missing request shows."""
    lowered: int = 0
    """How many of the intensities the loop has already lowered to a limit."""


class Gate:
    def __init__(
        self,
        rig: Rig,
        limits: Limits,
        device: Capabilities,
        blame: Blame = lambda _: None,
        counts: Counts | None = None,
    ) -> None:
        self.rig, self.limits, self.device = rig, limits, device
        self.run: int | None = None
        self.fault: Fault | None = None
        self.pending: Request | None = None
        self._period_s = 1 / rig.pulse_rate_hz
        self._levels = [0.0] * len(rig.channels)
        self._least = [least_pulse(channel, device) - 1e-9 for channel in rig.channels]
        self._longest_doublet_s = max(rig.probe.intervals_ms) / 1000 if rig.probe else 0.0
        self._fired_s = self._pulsed_s = self._on_since_s = -math.inf
        self.ledger, self._silence = Ledger(self._period_s, counts), Silence(rig.safety.silence_s, blame)
        self._why_missed: str | None = None
        """The silence that was seen since the last request."""
        self._recovering = False
        self._unconfirmed: tuple[int, int, int] | None = None
        """The period, the pulses and the lowered ones among them, until the device has taken or refused them."""
        self._taken_period = 0
        self._sensed_s = -math.inf if rig.joints else math.inf
        self._out_of_range: Fault | None = None

    def arm(self, run: int) -> None:
        if self.fault is None:
            self.disarm()
            self.run, self._why_missed, self._recovering = run, None, False
            self._silence.begin()
            self.ledger.open(run)

    def disarm(self) -> None:
        self.run = self.pending = self._unconfirmed = None
        self._levels = [0.0] * len(self._levels)

    def trip(self, name: str, text: str) -> None:
        self.disarm()
        self.fault = self.fault or Fault(name, text)

    def reset(self) -> None:
        self.fault = None

    def sense(self, t_s: float, angles_deg: Sequence[float]) -> None:
        """Take a sample that its source calls valid."""
        self._sensed_s, self._out_of_range = t_s, None
        for joint, angle in zip(self.rig.joints, angles_deg, strict=True):
            if not joint.min_deg <= angle <= joint.max_deg:
                self._out_of_range = Fault(
                    "joint_range" if math.isfinite(angle) else "sensor_invalid",
                    f"{joint.name} read {angle:.1f}°, outside {joint.min_deg:g}° to {joint.max_deg:g}°.",
                )
        if self._out_of_range and self.run is not None:
            self.trip(*self._out_of_range)

    def submit(self, request: Request) -> None:
        if request.run == self.run:
            self._drop("late_request")
            self.ledger.requested(request.period, self._due(request), self._why_missed or "missed_tick")
            self.pending, self._why_missed = request, None

    def confirm(self, now: float, taken: bool) -> None:
        """The device's answer to the pulses that `step` has just returned."""
        if self._unconfirmed:
            (period, pulses, lowered), self._unconfirmed = self._unconfirmed, None
            if taken:
                self.ledger.delivered(lowered, "recovery" if self._recovering else "limit")
                self._taken_period, self._recovering = period, self._recovering and lowered > 0
            else:
                self.dropped(now, pulses, period)

    def dropped(self, now: float, pulses: int, period: int | None = None) -> None:
        """The device has left pulses out: those of the last period that it took, unless one is named."""
        if self.run is not None:
            period = self._taken_period if period is None else period
            self.ledger.lost(period, pulses, "stimulator", len(self._levels))
            self._rise_anew(now)

    def _rise_anew(self, now: float) -> None:
        if any(self._levels) and not self._recovering:
            self.ledger.gap(now)
        self._recovering = self._recovering or any(self._levels)
        self._levels = [0.0] * len(self._levels)

    def _drop(self, cause: str) -> None:
        if request := self.pending:
            self.ledger.lost(request.period, self._due(request), cause, len(self._levels))
        self.pending = None

    def _due(self, request: Request) -> int:
        return sum(level >= least for level, least in zip(request.intensities, self._least, strict=False))

    @property
    def ready_s(self) -> float:
        """A pending request waits until then, to keep to the rate limit."""
        return self._fired_s + 1 / self.limits.max_rate_hz

    def step(self, now: float, held_until_s: float) -> list[Pulse] | None:
        """The pulses to fire now, if any. The owner and all processes vouch until `held_until_s`."""
        if self.run is None:
            return None
        if self._out_of_range:
            return self.trip(*self._out_of_range)
        silent, latches = self._silence.judge(
            now, min(held_until_s, self._sensed_s + self.rig.safety.silence_s)
        )
        if fault := silent if latches else self.ledger.verdict():
            return self.trip(*fault)
        cause = silent and _CAUSES.get(silent.name, "stall")
        self._why_missed = self._why_missed or cause
        request = self.pending
        if request is None or now < self.ready_s:
            return None
        if cause or not now <= request.expires_s:
            return self._drop(cause or "late_request")
        self.pending = None
        return self._shape(now, request)

    def _shape(self, now: float, request: Request) -> list[Pulse] | None:
        if not len(request.intensities) == len(request.doublets_s) == len(self._levels):
            return self.trip("limit", "A request did not have one intensity per channel.")
        # After a gap the muscle has relaxed, so the rise starts from nothing again.
        if now - self._fired_s > 2.5 * self._period_s:
            self._rise_anew(now)
        pulses, levels, lowered = [], [], 0
        for channel, wanted, doublet_s, last in zip(
            self.rig.channels, request.intensities, request.doublets_s, self._levels, strict=True
        ):
            if not 0 <= wanted <= channel.max_intensity:
                limit = f"{channel.max_intensity:g} {channel.unit}"
                return self.trip("limit", f"{channel.name} was asked for {wanted:g}; its limit is {limit}.")
            allowed = min(wanted, last + channel.max_rise)
            lowered += allowed < wanted - 1e-6
            level, pulse = self._quantize(channel, allowed, doublet_s)
            if breach := self._breach(channel, pulse):
                return self.trip("limit", f"{channel.name} was asked for {breach}.")
            levels.append(level)
            if level > 0:
                pulses.append(pulse)
        if pulses:
            if now - self._pulsed_s >= self.limits.min_rest_s + self._period_s:
                self._on_since_s = now
            if now - self._on_since_s > self.limits.max_on_s:
                return self.trip(
                    "time_on",
                    f"Stimulation reached max_on_s ({self.limits.max_on_s:g} s); "
                    f"rest for {self.limits.min_rest_s:g} s.",
                )
            self._pulsed_s = now
        self._fired_s, self._levels = now, levels
        self._unconfirmed = request.period, len(pulses), min(max(lowered, request.lowered), len(pulses))
        if lowered:
            self.ledger.shortfalls.append((request.period, levels))
        return pulses

    def _quantize(self, channel: Channel, level: float, doublet_s: float) -> tuple[float, Pulse]:
        """Always down. A width too short for the device is no pulse, since the device would lengthen it."""
        if channel.intensity == "current":
            level = round_down(level, self.device.current_step_mA)
            return level, Pulse(channel.output - 1, level, channel.top_us, doublet_s)
        level = round_down(level, self.device.width_step_us)
        level = level if level >= self.device.min_width_us else 0.0
        return level, Pulse(channel.output - 1, channel.top_mA, level, doublet_s)

    def _breach(self, channel: Channel, pulse: Pulse) -> str | None:
        shortest_s = self.device.min_doublet_s or math.inf
        if pulse.doublet_s != 0 and not shortest_s <= pulse.doublet_s <= self._longest_doublet_s:
            return f"a doublet of {pulse.doublet_s * 1000:g} ms, which the rig does not allow"
        return overdose(pulse, channel.electrode_cm2, self.limits)


def overdose(pulse: Pulse, electrode_cm2: float, limits: Limits) -> str | None:
    """The limit of charge or density that the pulse breaks, were it repeated at the highest rate allowed."""
    charge_uC = pulse.current_mA * pulse.width_us / 1000
    if charge_uC > limits.max_charge_uC:
        return f"{charge_uC:g} µC a phase, above limits.max_charge_uC"
    phases = 4 if pulse.doublet_s else 2
    density = pulse.current_mA * math.sqrt(phases * pulse.width_us / 1e6 * limits.max_rate_hz) / electrode_cm2
    if density > limits.max_density_mA_cm2:
        return f"{density:.3g} mA/cm² r.m.s., above limits.max_density_mA_cm2"
    return None


def least_pulse(channel: Channel, device: Capabilities) -> float:
    """The lowest intensity that gives a pulse."""
    if channel.intensity == "current":
        return device.current_step_mA
    return max(device.min_width_us, device.width_step_us)


def round_down(value: float, step: float) -> float:
    # The slack keeps 0.3 / 0.1 from becoming two steps; the minimum keeps the slack from ever rounding up.
    return min(value, math.floor(value / step + 1e-9) * step)
