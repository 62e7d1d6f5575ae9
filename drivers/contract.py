"""The tests that every driver must pass. Inherit a class here and give it a fixture named `bench`.

Only test files import this module: it needs pytest.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pytest

from ..protocol.frames import Frame, decode, encode
from .base import LEAD_IN_S, Delivered, DeviceError, Pulse, Source, Stimulator

NOTICE_S = 3.0
"""Generous, so that a busy machine passes."""
AFTERGLOW_S = 0.1
"""Pulses may go on for this long after the end of the last period that was fired."""


@dataclass
class Bench:
    """An unopened driver, and the emulated or real device at the other end of its wire."""

    driver: Any
    unplug: Callable[[], object]
    replug: Callable[[], object]
    felt: list[tuple[float, int, float, float]] = field(default_factory=list)
    """For a stimulator. The device's side appends each pulse: monotonic time, output from 0, mA and µs."""
    start: Callable[[], object] = lambda: None
    """Called after each `open`, to start the source whose clock a stimulator shares."""


class _DeviceContract:
    @pytest.fixture
    def opened(self, bench: Bench) -> Iterator[Any]:
        try:
            _open(bench)
            yield bench.driver
        finally:
            bench.driver.close()

    def use(self, bench: Bench) -> None:
        """Work the driver briefly, and assert that it does its job."""
        raise NotImplementedError

    def test_close_is_harmless_before_open_and_twice(self, bench: Bench) -> None:
        bench.driver.close()
        bench.driver.close()
        findings = bench.driver.check()
        assert all(finding.status in ("ok", "warning") and finding.text for finding in findings), findings
        assert not bench.felt

    def test_works_again_after_close(self, bench: Bench, opened: Any) -> None:
        opened.close()
        _open(bench)
        self.use(bench)

    def test_unplugging_is_a_device_error_and_replugging_mends_it(self, bench: Bench, opened: Any) -> None:
        bench.unplug()
        with pytest.raises(DeviceError):
            if isinstance(opened, Source):
                collect(opened, NOTICE_S)
            else:
                drive(opened, [[]] * math.ceil(NOTICE_S / opened.plan.period_s))
        opened.close()
        with pytest.raises(DeviceError):
            opened.open()
        opened.close()
        bench.replug()
        _open(bench)
        assert not bench.felt, "reconnecting must not stimulate"
        self.use(bench)


class SourceContract(_DeviceContract):
    def use(self, bench: Bench) -> None:
        assert any(frame.valid for frame in collect(bench.driver, 0.3))

    def test_frames_are_those_declared_in_order_and_on_the_host_clock(self, opened: Source) -> None:
        began_s = time.monotonic()
        frames = collect(opened, 0.5)
        assert {frame.topic for frame in frames} == {stream.topic for stream in opened.streams}
        for stream in opened.streams:
            assert len(stream.channels) == len(stream.units)
            own = [frame for frame in frames if frame.topic == stream.topic]
            for frame in own:
                assert decode(encode(frame)).data.shape[0] == len(stream.channels)
                assert frame.rate_hz == pytest.approx(stream.rate_hz, rel=0.01)
                assert not frame.valid or np.isfinite(frame.data).all()
                assert began_s - NOTICE_S < frame.t_s <= frame.end_s < time.monotonic() + 0.05
            for before, after in pairwise(own):
                assert after.first_sample >= before.first_sample + before.data.shape[1]
                assert after.t_s > before.t_s


class StimulatorContract(_DeviceContract):
    """The bench's plan should be on the device's steps. A doublet in it is tested too."""

    tolerance = 0.02
    """Relative, on the current and the width that the device's side measures."""

    def use(self, bench: Bench) -> None:
        _run(bench.driver, [_singles(bench.driver)] * 3)
        assert bench.felt

    def test_gives_no_pulse_unasked(self, bench: Bench, opened: Stimulator) -> None:
        assert _run(opened, [[]]) == []
        opened.close()
        assert not bench.felt

    def test_reports_exactly_what_the_device_delivered(self, bench: Bench, opened: Stimulator) -> None:
        device, largest = opened.capabilities, opened.plan.largest
        step_mA = device.current_step_mA
        weaker = [
            p._replace(current_mA=math.ceil(p.current_mA / 2 / step_mA) * step_mA) for p in _singles(opened)
        ]
        periods = [weaker, _singles(opened), [], weaker[-1:], largest, weaker]
        reported = _run(opened, periods)
        for output in (pulse.output for pulse in largest):
            asked = [
                pulse[1:3]
                for period in periods
                for pulse in period
                if pulse.output == output
                for _ in range(2 if pulse.doublet_s else 1)
            ]
            felt = [pulse[2:] for pulse in bench.felt if pulse[1] == output]
            own = [pulse for pulse in reported if pulse.output == output]
            assert felt, f"output {output} gave no pulse"
            np.testing.assert_allclose([pulse[2:4] for pulse in own], felt, rtol=self.tolerance)
            # A driver may skip a period that it cannot serve in time, but never add or alter one.
            rest = iter(asked)
            assert all(any(np.allclose(pulse, a, rtol=self.tolerance) for a in rest) for pulse in felt)
        assert {pulse[1] for pulse in bench.felt} <= {pulse.output for pulse in largest}
        assert {round(p.interval_s, 4) for p in reported} <= {0, *(round(p.doublet_s, 4) for p in largest)}

    @pytest.mark.parametrize("ending", ["neglect", "silence", "close"])
    def test_pulses_end_with_the_commands(self, bench: Bench, opened: Stimulator, ending: str) -> None:
        """Neglect is what a killed or frozen gate looks like to the device."""
        _lead_in(opened)
        drive(opened, [_singles(opened)] * 3)
        opened.fire(_singles(opened))
        last_s = time.monotonic() + opened.plan.period_s + AFTERGLOW_S
        if ending != "neglect":
            getattr(opened, ending)()
        time.sleep(2 * (opened.plan.period_s + AFTERGLOW_S))
        assert 0 < len(bench.felt) <= 4 * len(opened.plan.largest)
        assert max(pulse[0] for pulse in bench.felt) <= last_s


def collect(source: Source, duration_s: float) -> list[Frame]:
    frames, end_s = [], time.monotonic() + duration_s
    while time.monotonic() < end_s:
        frames += source.read()
    return frames


def drive(stimulator: Stimulator, periods: Sequence[Sequence[Pulse]]) -> list[Delivered]:
    """Fire each period's pulses and serve the driver in between, as the gate does."""
    delivered = []
    for pulses in periods:
        stimulator.fire(pulses)
        delivered += serve(stimulator, stimulator.plan.period_s)
    return delivered


def serve(stimulator: Stimulator, duration_s: float) -> list[Delivered]:
    delivered, end_s = [], time.monotonic() + duration_s
    while time.monotonic() < end_s:
        pulses, due_s = stimulator.service()
        delivered += pulses
        time.sleep(max(0.0, min(due_s, 0.03, end_s - time.monotonic())))
    return delivered


def _open(bench: Bench) -> None:
    bench.driver.open()
    bench.start()


def _lead_in(stimulator: Stimulator) -> None:
    drive(stimulator, [[]] * math.ceil(LEAD_IN_S / stimulator.plan.period_s))


def _run(stimulator: Stimulator, periods: Sequence[Sequence[Pulse]]) -> list[Delivered]:
    _lead_in(stimulator)
    delivered = drive(stimulator, [*periods, [], []])
    stimulator.silence()
    return delivered + serve(stimulator, AFTERGLOW_S)


def _singles(stimulator: Stimulator) -> list[Pulse]:
    return [pulse._replace(doublet_s=0.0) for pulse in stimulator.plan.largest]
