"""The inherited contract, against boards emulated on pseudo-terminals. Install the package first."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pytest
from fesd.drivers.base import Plan, Pulse
from fesd.drivers.contract import Bench, SourceContract, StimulatorContract
from fesd.drivers.registry import source_class, stimulator_class
from fesd.sim_hw.serial.port import SerialEmulator


class AngleBoard(SerialEmulator):
    def power_on(self, now: float, count: int = 0) -> None:
        self.send(b"%d 12.5\n" % count, now)
        self.at(now + 0.01, partial(self.power_on, count=count + 1))

    def receive(self, data: bytes, now: float) -> None:
        pass


class PulserBoard(SerialEmulator):
    def power_on(self, now: float) -> None:
        self.rest, self.felt = b"", []

    def receive(self, data: bytes, now: float) -> None:
        *lines, self.rest = (self.rest + data).split(b"\n")
        for line in lines:
            if line:
                self.felt.append((now, *map(int, line.split())))
            self.send(line + b"\n", now)


class TestAngle(SourceContract):
    @pytest.fixture
    def bench(self, tmp_path: Path) -> Iterator[Bench]:
        driver = source_class("benchtop-angle")
        with AngleBoard(tmp_path / "port", baud=115_200) as board:
            settings = driver.Settings(port=board.link, joint="knee")
            yield Bench(driver(settings), partial(board.inject, "unplug"), board.restore)


class TestPulser(StimulatorContract):
    @pytest.fixture
    def bench(self, tmp_path: Path) -> Iterator[Bench]:
        driver = stimulator_class("benchtop-pulser")
        plan = Plan(0.05, (Pulse(0, 20, 200), Pulse(1, 40, 300)))
        with PulserBoard(tmp_path / "port", baud=115_200) as board:
            pulser = driver(driver.Settings(port=board.link), plan)
            yield Bench(pulser, partial(board.inject, "unplug"), board.restore, board.felt)
