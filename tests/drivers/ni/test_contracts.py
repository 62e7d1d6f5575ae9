import pytest
from fesd.drivers.contract import Bench, SourceContract, StimulatorContract

pytestmark = pytest.mark.realtime


class Felt(list):
    """The emulated card plays its outputs only when somebody looks."""

    def __init__(self, lab):
        self.lab = lab

    def _pulses(self):
        self.lab.wait(0)
        return [pulse[:4] for pulse in self.lab.felt]

    def __iter__(self):
        return iter(self._pulses())

    def __len__(self):
        return len(self._pulses())


def bench_of(lab, driver, **more):
    def unplug(on):
        return lambda: lab.card.set_fault("unplug", on)

    return Bench(driver, unplug(True), unplug(False), Felt(lab), **more)


class TestInput(SourceContract):
    @pytest.fixture
    def bench(self, make_lab):
        lab = make_lab(virtual=False)
        axis = {"name": "flexion", "input": "ai2", "volts": [2, 3], "degrees": [0, 90]}
        return bench_of(lab, lab.input(goniometer=[axis]))


class TestIsolators(StimulatorContract):
    @pytest.fixture
    def bench(self, make_lab):
        lab = make_lab(virtual=False)
        # The longest queue, since a test has no real-time priority.
        return bench_of(lab, lab.isolators(alone=False, queue_s=0.06), start=lab.input().open)


class TestModulator(StimulatorContract):
    @pytest.fixture
    def bench(self, make_lab):
        lab = make_lab("modulator", virtual=False)
        return bench_of(lab, lab.modulator())
