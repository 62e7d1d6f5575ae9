"""Cycle-to-cycle control: fixed bursts, whose intensities are corrected once a stride from the peak angles."""

from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ...protocol.faults import Fault
from ...protocol.tasks import Swing, Update
from ..activity import Drive, Sense, Setup, Vector
from ..calibration import Calibration
from .bursts import model_of
from .output_limits import RELAXED_PULSES, Output
from .strides import Corrector

NEAR_DEG, FAR_DEG, STILL_DEG = 3.0, 10.0, 1.5
PATIENCE = 3
"""Strides in a row before trouble is reported."""


class Swinging:
    def __init__(self, task: Swing, setup: Setup, calibration: Calibration) -> None:
        self.warnings: list[str] = []
        self._task, self._output = task, Output(setup)
        self._pulses = round(task.stride_s / setup.pulse_period_s)
        self._bursts = [model_of(burst, self._pulses, setup, calibration) for burst in task.bursts]
        self._signs = np.array([burst.sign for burst in self._bursts])
        self._targets = np.array([burst.target_deg for burst in task.bursts])
        rest = np.array([calibration.joints[burst.joint].rest_deg for burst in self._bursts])
        self._corrector = Corrector(self._bursts, self._signs * (self._targets - rest))
        self._levels = self._plan()
        self._angles = np.full((self._pulses, len(setup.joints)), np.nan)
        self._peaks: list[list[float] | None] = []
        self._errors: list[float | None] = []
        self._spent, self._still = np.zeros(len(self._bursts), int), 0
        self._told: set[int] = set()
        self._fault: Fault | None = None

    def step(self, sense: Sense) -> Drive:
        strides, output = self._task.strides, self._output
        if output.advance(sense.t_s):
            stride, pulse = divmod(output.pulse, self._pulses)
            while len(self._peaks) < min(stride, strides):
                self._end_stride()
            self._angles[pulse] = sense.angles_deg
            # After a long stall the leg is not where later bursts expect it, so it rests until the next stride.
            stalled = np.isnan(self._angles[:pulse, 0]).sum() >= RELAXED_PULSES
            resting = stride >= strides or stalled or self._fault is not None
            output.deliver((self._levels[pulse] * (not resting)).tolist())
        ended = len(self._peaks)
        progress = min(output.pulse / (self._pulses * strides), 1.0)
        phase = f"stride {min(ended + 1, strides)}"
        return Drive(output.delivered, None, progress, phase, ended >= strides, self._fault)

    def update(self, update: Update) -> None:
        raise InputError(f"{update.op} does not apply to a swing task.")

    def result(self) -> dict[str, Any]:
        measured = [(stride, error) for stride, error in enumerate(self._errors, 1) if error is not None]
        last_miss = max((stride for stride, error in measured if error > NEAR_DEG), default=0)
        return {
            "targets_deg": self._targets.tolist(),
            "peaks_deg": self._peaks.copy(),
            "errors_deg": self._errors.copy(),
            "settled_stride": next((stride for stride, _ in measured if stride > last_miss), None),
        }

    def _plan(self) -> Vector:
        """The coming stride's intensities: a row per pulse, a column per muscle."""
        levels = np.zeros((self._pulses, len(self._output.delivered)))
        for burst, effort in zip(self._bursts, self._corrector.efforts_deg.tolist(), strict=True):
            where = (slice(burst.on.start, burst.on.stop), burst.pull(effort).muscle)
            levels[where] = np.maximum(levels[where], burst.intensity(effort))
        return levels

    def _end_stride(self) -> None:
        angles = self._angles[: max(burst.watched.stop for burst in self._bursts)]
        self._angles = np.full_like(self._angles, np.nan)
        if np.isnan(angles).any():  # Pulses were missed, so this stride says nothing about the bursts.
            self._peaks.append(None)
            self._errors.append(None)
            return
        found = [_peak(burst.sign * angles[:, burst.joint], burst.watched) for burst in self._bursts]
        heights = np.array([height for _, height in found])
        short_deg = self._signs * self._targets - heights
        self._peaks.append((self._signs * heights).round(2).tolist())
        self._errors.append(round(float(np.abs(short_deg).max()), 2))
        self._judge(short_deg, float(np.ptp(angles, axis=0).max()))
        # Raising the bursts of a leg that does not answer would only prepare a kick for when it does.
        if not self._still:
            self._corrector.correct(short_deg, [pulse for pulse, _ in found])
            self._levels = self._plan()

    def _judge(self, short_deg: Vector, moved_deg: float) -> None:
        self._still = self._still + 1 if moved_deg < STILL_DEG and short_deg.max() > FAR_DEG else 0
        if self._still >= PATIENCE:
            text = f"The leg did not move in {PATIENCE} strides; check the electrodes and the sensors."
            self._fault = Fault("no_response", text)
        at_limit = self._corrector.efforts_deg >= self._corrector.tops_deg
        self._spent = np.where(at_limit & (short_deg > NEAR_DEG), self._spent + 1, 0)
        for index in np.flatnonzero(self._spent >= PATIENCE).tolist():
            burst = self._task.bursts[index]
            text = (
                f"{burst.channel} is at its limit, and {burst.joint} still falls {short_deg[index]:.0f}° short "
                "of its peak; check the electrodes, or let the leg rest."
            )
            if short_deg[index] > FAR_DEG:
                self._fault = Fault("no_response", text)
            elif index not in self._told:
                self._told.add(index)
                self.warnings.append(text)


def _peak(values: Vector, among: range) -> tuple[int, float]:
    """The place of the highest sample, and the top of the parabola through it and its neighbours."""
    at = among[int(values[among].argmax())]
    if at in (among[0], among[-1]):
        return at, float(values[at])
    before, top, after = values[at - 1 : at + 2].tolist()
    return at, top + (after - before) ** 2 / (8 * max(2 * top - before - after, 1e-9))
