"""Limbs unlike the built-in wrists, for `fesd compare --limb odd_limbs:make` from this folder.

Each seed draws its own muscle count, current range, steepness, delay, damping, resting pose and noise.
"""

from collections import deque

import numpy as np

STEP_S = 0.0025


class OddLimb:
    def __init__(self, seed: int, joints: int = 2) -> None:
        rng = self._rng = np.random.default_rng([seed, 7])
        count = 2 * joints + int(rng.choice([0, 0, 1, 2]))
        self.muscles = tuple(f"m{index}" for index in range(count))
        self.joints = tuple(f"j{index}" for index in range(joints))
        scale = rng.choice([0.5, 1.0, 1.0, 2.5])
        self.max_mA = scale * rng.uniform(28, 45, count)
        self._half_mA = scale * rng.uniform(11, 19, count)
        self._slope_mA = scale * rng.uniform(1.5, 3, count) / rng.choice([1, 1, 3])
        turn = np.linalg.qr(rng.normal(size=(joints, joints)))[0]
        pulls = np.hstack((turn, -turn, rng.normal(0, 0.6, (joints, count - 2 * joints))))
        self._pulls = (pulls + rng.normal(0, 0.12, pulls.shape)) * rng.uniform(40, 70, count)
        self._rad_s, self._damping = rng.uniform(9, 24, joints), rng.uniform(0.2, 1.0)
        self._lag_s, self._stiffening = rng.uniform(0.03, 0.1, count), rng.uniform(0, 0.5)
        self._queue = deque([np.zeros(count)] * int(rng.integers(2, 20)))
        self._rest, self._noise_deg = rng.uniform(-6, 6, joints), rng.choice([0, 0.05, 0.1, 0.25])
        self._active = np.zeros(count)
        self._angles, self._speeds = np.zeros((2, joints))

    def step(self, currents_mA: np.ndarray, dt: float) -> np.ndarray:
        recruited = (currents_mA > 0) / (1 + np.exp((self._half_mA - currents_mA) / self._slope_mA))
        for _ in range(round(dt / STEP_S)):
            self._queue.append(recruited)
            self._active += (self._queue.popleft() - self._active) * (STEP_S / self._lag_s)
            spring = self._angles * (1 + self._stiffening * self._active.sum() + (self._angles / 80) ** 2)
            push = self._rad_s * (self._pulls @ self._active - spring) - 2 * self._damping * self._speeds
            self._speeds += STEP_S * self._rad_s * push
            self._angles += STEP_S * self._speeds
        return self._rest + self._angles + self._rng.normal(0, self._noise_deg, len(self._rest))


def make(seed: int) -> OddLimb:
    return OddLimb(seed)


def four_joints(seed: int) -> OddLimb:
    return OddLimb(seed, 4)
