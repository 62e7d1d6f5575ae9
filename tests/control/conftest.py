"""A limb whose every parameter is known in closed form, so that tests can expect exact values."""

import copy
from collections import deque

import numpy as np
import pytest
from fesd.daemon.loop.virtual import VirtualRig
from fesd.protocol.tasks import Calibrate
from fesd.sim_hw.limbs import make_limb
from scipy.linalg import expm

PULLS_DEG = ((-40, -35, 40, 35), (30, -30, 30, -35))


class PlainLimb:
    """Straight recruitment between two currents, then a delay, a lag and a spring with a mass."""

    def __init__(
        self, pulls=PULLS_DEG, on_mA=8.0, full_mA=24.0, rad_s=16.0, damping=0.7, noise_deg=0.0, rest_deg=0.0
    ):
        self.pulls = np.array(pulls, dtype=float)
        joints, muscles = self.pulls.shape
        self.muscles = tuple(f"m{index}" for index in range(muscles))
        self.joints = tuple(f"j{index}" for index in range(joints))
        self.max_mA, self.on_mA, self.span_mA = 30.0, on_mA, full_mA - on_mA
        self.noise_deg, self.rest_deg, self.load_deg = noise_deg, rest_deg, 0.0
        self.queue = deque([np.zeros(joints)] * 6)
        lag_s, spring = 0.05, rad_s**2
        rates = [
            [0, 1, 0, 0],
            [-spring, -2 * damping * rad_s, spring, 0],
            [0, 0, -1 / lag_s, 1 / lag_s],
            [0] * 4,
        ]
        self._advance, self._state = expm(np.array(rates) * 0.0025), np.zeros((4, joints))
        self._rng = np.random.default_rng(0)

    def step(self, currents_mA, dt):
        pull = self.pulls @ np.clip((currents_mA - self.on_mA) / self.span_mA, 0, 1) + self.load_deg
        for _ in range(round(dt / 0.0025)):
            self.queue.append(pull)
            self._state[3] = self.queue.popleft()
            self._state = self._advance.dot(self._state)
        return self.rest_deg + self._state[0] + self._rng.normal(0, self.noise_deg, len(pull))


@pytest.fixture(scope="session")
def plain_limb():
    return PlainLimb


@pytest.fixture(scope="session")
def calibrated():
    """Gives a rested rig and its calibration, for a built-in limb or the arguments of a `PlainLimb`."""
    known = {}

    def get(name=None, seed=0, short=True, **plain):
        key = (name, seed, short, repr(plain))
        if key not in known:
            rig = VirtualRig(make_limb(name, seed) if name else PlainLimb(**plain))
            known[key] = rig, rig.calibrate(Calibrate(short=short))
            rig.rest(30 if name else 2)
        return copy.deepcopy(known[key][0]), known[key][1]

    return get


@pytest.fixture(scope="session")
def traced():
    """Runs a task, and gives its outcome, times, errors and intensities. `each` may meddle at every tick."""

    def run(rig, calibration, task, each=None):
        rows = []

        def on_tick(sense, drive):
            rows.append((sense.t_s, drive.target_deg - sense.angles_deg, drive.intensities))
            if each:
                each(sense.t_s)

        outcome = rig.run(task, calibration, on_tick)
        return outcome, *map(np.array, zip(*rows, strict=True))

    return run
