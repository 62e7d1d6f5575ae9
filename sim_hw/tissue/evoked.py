"""What stimulation does to EMG, isometric force and muscle oxygenation."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .blood import Bed
from .fibres import TYPES, Pool, Vector, Volley

STEP_S = 0.05
"""Of the metabolism and the blood."""
RESPONSE_S = 0.04
TWITCH_S = 0.8
SITES = 4
SPACING_M = 0.01
FIRST_SITE_M = 0.02
"""From the end plates."""
NERVE_DELAY_S = 0.0035
WAVE_M = 0.007
"""Spatial width of a volley's potential at the skin."""
M_WAVE_MV = 5.0
ARTEFACT_MV_PER_MA = 0.1
CROSSTALK = 0.03
ARTEFACT_SPREAD = 0.3
FUSED_N = 300.0
NOISE_MV, NOISE_N, NOISE_UM = 0.005, 0.2, 0.05


class TissueBlock(NamedTuple):
    emg_mV: Vector
    """(channels, n)."""
    force_N: Vector
    """(n,): of all muscles together, against a fixed sensor."""
    nirs_uM: Vector
    """(2, n): oxygenated and deoxygenated haemoglobin of muscle 0, absolute."""


class Tissue:
    """EMG channel c lies over muscle c % muscles. A muscle's further channels follow its fibres, 10 mm apart,
    in rows of four. Every channel also picks up some of the other muscles' artefacts and M-waves.

    The output does not depend on how it is cut into blocks.
    """

    def __init__(
        self,
        muscles: int,
        emg_channels: int,
        rate_hz: float,
        max_mA: float | Sequence[float] | Vector,
        seed: int,
    ) -> None:
        build, self._emg_rng, self._force_rng, self._nirs_rng = np.random.default_rng(seed).spawn(4)
        self.rate_hz = rate_hz
        self.muscle_under = tuple(channel % muscles for channel in range(emg_channels))
        self._pools = [Pool(float(top), build) for top in np.broadcast_to(max_mA, muscles)]
        self._beds = [Bed() for _ in range(muscles)]
        self._site = np.arange(emg_channels) // muscles % SITES
        self._sites_m = FIRST_SITE_M + SPACING_M * np.arange(self._site.max(initial=0) + 1)
        over = np.array(self.muscle_under) == np.arange(muscles)[:, None]
        self._wave_gain = np.where(over, 1.0, CROSSTALK)[:, :, None]
        self._artefact_gain = (np.where(over, 1.0, ARTEFACT_SPREAD) * 0.8**self._site)[:, :, None]
        self._response_s = np.arange(math.ceil(RESPONSE_S * rate_hz)) / rate_hz
        phase = np.arange(math.ceil(TWITCH_S * rate_hz)) / rate_hz / np.array([[t.twitch_s] for t in TYPES])
        self._twitches_N = FUSED_N * phase * np.exp(1 - phase)
        self._queue: list[tuple[float, int, float, float]] = []
        self._emg, self._force = np.zeros((emg_channels, 0)), np.zeros(0)
        self._sample = self._steps = 0
        self._pulsed = [False] * muscles
        self._nirs = [self._read_probe()]

    def pulse(self, t_s: float, muscle: int, current_mA: float, width_us: float) -> None:
        """A pulse whose time has already been rendered acts at the next sample."""
        if current_mA > 0 and width_us > 0:
            heapq.heappush(self._queue, (t_s, muscle, current_mA, width_us))

    def render(self, n: int) -> TissueBlock:
        """The next `n` samples."""
        steps = ((self._sample + np.arange(n)) / (self.rate_hz * STEP_S)).astype(int)
        first_step = self._steps
        self._nirs = self._nirs[-1:]
        end_s = (self._sample + n - 1) / self.rate_hz
        self._emg = _at_least(self._emg, n)
        self._force = _at_least(self._force, n)
        while self._queue and self._queue[0][0] <= end_s and n:
            t_s, muscle, current_mA, width_us = heapq.heappop(self._queue)
            self._advance(min(int(t_s / STEP_S), steps[-1]))
            self._deliver(max(t_s, (self._sample - 1) / self.rate_hz), muscle, current_mA, width_us)
        self._advance(steps.max(initial=0))
        emg = self._emg[:, :n] + NOISE_MV * self._emg_rng.standard_normal((n, len(self._emg))).T
        force = self._force[:n] + NOISE_N * self._force_rng.standard_normal(n)
        self._emg, self._force = self._emg[:, n:], self._force[n:]
        self._sample += n
        return TissueBlock(emg, force, np.array(self._nirs)[steps - first_step].T)

    def _advance(self, steps: int) -> None:
        while self._steps < steps:
            for pool, bed, pulsed in zip(self._pools, self._beds, self._pulsed, strict=True):
                if pulsed:
                    bed.advance(STEP_S, *pool.advance(STEP_S, bed.oxygen))
            self._nirs.append(self._read_probe())
            self._steps += 1

    def _read_probe(self) -> Vector:
        bed = self._beds[0]
        return np.array([bed.oxy_uM, bed.total_uM - bed.oxy_uM]) + self._nirs_rng.normal(0, NOISE_UM, 2)

    def _deliver(self, t_s: float, muscle: int, current_mA: float, width_us: float) -> None:
        self._pulsed[muscle] = True
        volley = self._pools[muscle].excite(t_s, current_mA, width_us)
        first = max(math.ceil(t_s * self.rate_hz), self._sample)
        since_s = self._response_s + max(first / self.rate_hz - t_s, 0.0)
        at = first - self._sample
        self._emg = _at_least(self._emg, at + len(since_s))
        self._emg[:, at : at + len(since_s)] += self._wave_gain[muscle] * _m_wave(
            since_s, self._sites_m, volley
        )[self._site] + self._artefact_gain[muscle] * _artefact(since_s, current_mA, width_us / 1e6)
        length = self._twitches_N.shape[1]
        self._force = _at_least(self._force, at + length)
        self._force[at : at + length] += volley.twitch @ self._twitches_N


def _m_wave(since_s: Vector, sites_m: Vector, volley: Volley) -> Vector:
    """Each type's potential travels from the end plates; a bipolar pair sees its spatial derivative."""
    travelled_m = volley.velocity_m_s[:, None] * (since_s - NERVE_DELAY_S)
    x = (sites_m[:, None, None] - travelled_m) / WAVE_M
    return volley.potential @ (x * np.exp(0.5 - x * x / 2)) * (M_WAVE_MV / 2)


def _artefact(since_s: Vector, current_mA: float, width_s: float) -> Vector:
    """The biphasic pulse through the amplifier's low-pass, and the slower discharge of the skin."""
    edges_s = np.maximum(since_s - np.array([[0.0], [width_s], [2 * width_s]]), 0)
    lagging = 0.8 * np.exp(-edges_s / 0.0001) + 0.2 * np.exp(-edges_s / 0.0004)
    return np.array([-1.0, 2.0, -1.0]) @ lagging * (ARTEFACT_MV_PER_MA * current_mA)


def _at_least(buffer: Vector, n: int) -> Vector:
    if buffer.shape[-1] >= n:
        return buffer
    grown = np.zeros((*buffer.shape[:-1], n + min(n, 8192)))
    grown[..., : buffer.shape[-1]] = buffer
    return grown
