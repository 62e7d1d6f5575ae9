"""What is wired to the card's inputs: amplifiers that turn the body's signals into volts."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..body import Body

EMG_GAIN = 500.0
V_PER_DEG = 0.025
ZERO_DEG_V = 2.5
V_PER_N = 0.01
V_PER_UM = 0.05
GONIOMETER_NOISE_V = 0.0005
FLOATING_V = 12.0
"""An input whose cable is out drifts to the rail."""


class Inputs(Protocol):
    def align(self, now: float) -> float:
        """The instant, at or just after `now`, at which a task can take its first sample."""
        ...

    def volts(
        self, pins: list[int], start_s: float, rate_hz: float, first: int, count: int
    ) -> NDArray[np.float64]:
        """Samples, all in the past, of a task that started at `start_s`; a row per pin."""
        ...


class Harness:
    """From input 0: the EMG channels, force, two of NIRS, then a goniometer axis per joint."""

    def __init__(
        self, body: Body, emg_channels: int, seed: int, playback_mV: NDArray[np.float32] | None
    ) -> None:
        """`playback_mV` takes the place of the tissue's EMG; it starts with each task, and loops."""
        self._body, self._emg, self._playback_mV = body, emg_channels, playback_mV
        self._rng = np.random.default_rng(seed)
        joints = len(body.limb.joints)
        gains = [EMG_GAIN / 1000] * emg_channels + [V_PER_N, V_PER_UM, V_PER_UM] + [V_PER_DEG] * joints
        self._gains = np.array(gains)[:, None]
        self.unplugged = False
        """The cables of the goniometer and the force sensor."""

    def align(self, now: float) -> float:
        body = self._body
        return body.origin_s + math.ceil((now - body.origin_s) * body.rate_hz) / body.rate_hz

    def volts(
        self, pins: list[int], start_s: float, rate_hz: float, first: int, count: int
    ) -> NDArray[np.float64]:
        body, emg = self._body, self._emg
        since = np.rint(np.arange(first, first + count) * (body.rate_hz / rate_hz)).astype(np.intp)
        indices = since + round((start_s - body.origin_s) * body.rate_hz)
        body.advance(body.origin_s + (indices[-1] + 0.5) / body.rate_hz)
        signals = body.samples(indices)
        if self._playback_mV is not None:
            played = self._playback_mV.take(since, axis=1, mode="wrap")
            signals[:emg] = played[np.arange(emg) % len(played)]
        # The last row stands for every input that has nothing wired to it.
        volts = np.vstack((signals * self._gains, np.zeros(count)), dtype=np.float64)
        angles = volts[emg + 3 : -1]
        angles += ZERO_DEG_V
        if "stuck" not in body.faults:
            angles += GONIOMETER_NOISE_V * self._rng.standard_normal(angles.shape)
        if self.unplugged:
            volts[emg] = angles[:] = FLOATING_V
        return volts.take(pins, axis=0, mode="clip")
