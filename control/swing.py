"""Cycle-to-cycle control: fixed bursts, whose intensities are corrected once a stride from the peak angles."""

from typing import Any

import numpy as np

from ..protocol.errors import InputError
from ..protocol.faults import Fault
from ..protocol.tasks import Swing, Update
from .activity import Drive, Sense, Setup, Vector
from .bursts import BurstModel, model_of
from .calibration import Calibration
from .output import Output

FIRST_SHARE = 0.5
"""Of the efforts that the calibration predicts. The first stride errs on the weak side."""
GAIN = 0.7
DAMPING = 0.05
MAX_STEP_DEG = 15.0
"""No correction aims to move a peak further than this, so one stumble cannot cause a kick."""
TRUST_DEG = 2.0
"""A change of the peaks that is smaller than this says little about the gains."""
NEAR_DEG, FAR_DEG, STILL_DEG, PATIENCE = 3.0, 10.0, 1.5, 3


class Swinging:
    def __init__(self, task: Swing, setup: Setup, calibration: Calibration) -> None:
        self.warnings: list[str] = []
        self._task, self._output = task, Output(setup)
        self._pulses = round(task.stride_s / setup.pulse_period_s)
        self._bursts = [model_of(burst, self._pulses, setup, calibration) for burst in task.bursts]
        self._signs = np.array([burst.sign for burst in self._bursts])
        self._targets = np.array([burst.target_deg for burst in task.bursts])
        self._tops = np.array([burst.efforts_deg[-1] for burst in self._bursts])
        self._own_gains = np.array([self._own_gain(burst) for burst in self._bursts])
        rest = np.array([calibration.joints[burst.joint].rest_deg for burst in self._bursts])
        wanted = self._signs * (self._targets - rest) / self._own_gains
        self._efforts = np.clip(FIRST_SHARE * wanted, 0, FIRST_SHARE * self._tops)
        self._scales = np.ones(len(self._bursts))
        self._last: tuple[Vector, Vector, Vector] | None = None
        self._levels = self._intensities()
        self._stride, self._angles = 0, np.full((self._pulses, len(setup.joints)), np.nan)
        self._peaks: list[list[float] | None] = []
        self._spent, self._told, self._still = np.zeros(len(self._bursts), int), set(), 0
        self._fault: Fault | None = None

    def step(self, sense: Sense) -> Drive:
        if self._output.advance(sense.t_s):
            stride, pulse = divmod(self._output.pulse, self._pulses)
            while self._stride < min(stride, self._task.strides):
                self._end_stride()
            self._angles[pulse] = sense.angles_deg
            wanted = [0.0] * len(self._output.delivered)
            if stride < self._task.strides and not self._fault and self._unbroken(pulse):
                for burst, level in zip(self._bursts, self._levels, strict=True):
                    if pulse in burst.on:
                        wanted[burst.muscle] = max(wanted[burst.muscle], level)
            self._output.deliver(wanted)
        strides = self._task.strides
        progress = min(self._output.pulse / (self._pulses * strides), 1.0)
        phase = f"stride {min(self._stride + 1, strides)}"
        return Drive(self._output.delivered, None, progress, phase, self._stride >= strides, self._fault)

    def update(self, update: Update) -> None:
        raise InputError(f"{update.op} does not apply to a swing task.")

    def result(self) -> dict[str, Any]:
        errors = [peaks and float(np.abs(peaks - self._targets).max()) for peaks in self._peaks]
        measured = [(stride, error) for stride, error in enumerate(errors, 1) if error is not None]
        last_miss = max((stride for stride, error in measured if error > NEAR_DEG), default=0)
        return {
            "targets_deg": self._targets.tolist(),
            "peaks_deg": self._peaks.copy(),
            "errors_deg": errors,
            "settled_stride": next((stride for stride, _ in measured if stride > last_miss), None),
            "intensities": self._levels.copy(),
        }

    def _unbroken(self, pulse: int) -> bool:
        """After a long stall the leg is not where the later bursts expect it, so it rests until the next stride."""
        return np.isnan(self._angles[:pulse, 0]).sum() <= 2

    def _own_gain(self, burst: BurstModel) -> float:
        return max(float((burst.sign * burst.response[burst.watched, burst.joint]).max()), 0.05)

    def _intensities(self) -> list[float]:
        return [burst.intensity(effort) for burst, effort in zip(self._bursts, self._efforts, strict=True)]

    def _end_stride(self) -> None:
        angles, self._angles = self._angles, np.full_like(self._angles, np.nan)
        self._stride += 1
        if np.isnan(angles[: max(burst.watched.stop for burst in self._bursts)]).any():
            # Pulses were missed, so this stride says nothing about the bursts.
            self._peaks.append(None)
            return
        found = [_peak(burst.sign * angles[burst.watched, burst.joint]) for burst in self._bursts]
        peaks = np.array([height for _, height in found])
        self._peaks.append((self._signs * peaks).round(3).tolist())
        short_deg = self._signs * self._targets - peaks
        self._judge(short_deg, float(np.nanmax(np.nanmax(angles, axis=0) - np.nanmin(angles, axis=0))))
        self._correct(short_deg, self._sensitivity([at for at, _ in found]))
        self._levels = self._intensities()

    def _sensitivity(self, places: list[int]) -> Vector:
        """Degrees of each peak, at the moment when it came, per degree of each burst's effort."""
        matrix = np.array(
            [
                [peak.sign * burst.response[peak.watched[at], peak.joint] for burst in self._bursts]
                for peak, at in zip(self._bursts, places, strict=True)
            ]
        )
        np.fill_diagonal(matrix, self._own_gains)
        return matrix

    def _correct(self, short_deg: Vector, sensitivity: Vector) -> None:
        if self._last:
            # Calibration holds still what a stride swings, so each peak's gain is put right as it goes.
            efforts, was_short_deg, _ = self._last
            own = self._own_gains * (self._efforts - efforts)
            got = (
                was_short_deg
                - short_deg
                - ((sensitivity * self._scales) @ (self._efforts - efforts) - own * self._scales)
            )
            self._scales += 0.7 * own * (got - own * self._scales) / (own**2 + TRUST_DEG**2)
            self._scales = np.clip(self._scales, 0.4, 4.0)
        self._last = (self._efforts, short_deg, sensitivity)
        matrix = sensitivity * self._scales
        aim = np.clip(GAIN * short_deg, -MAX_STEP_DEG, MAX_STEP_DEG)
        # A burst at the end of its range is left out with its peak, so that it drags no other peak along.
        free = ~(((self._efforts >= self._tops) & (aim > 0)) | ((self._efforts <= 0) & (aim < 0)))
        matrix, gains = matrix[np.ix_(free, free)], np.diag(matrix)[free]
        change = np.zeros(len(aim))
        change[free] = np.linalg.solve(matrix.T @ matrix + DAMPING * np.diag(gains**2), matrix.T @ aim[free])
        most = MAX_STEP_DEG / (self._own_gains * self._scales)
        self._efforts = np.clip(self._efforts + np.clip(change, -most, most), 0, self._tops)

    def _judge(self, short_deg: Vector, moved_deg: float) -> None:
        self._still = self._still + 1 if moved_deg < STILL_DEG and short_deg.max() > NEAR_DEG else 0
        if self._still >= PATIENCE:
            self._fault = Fault(
                "no_response", f"The leg did not move in {PATIENCE} strides; check the electrodes."
            )
        self._spent = np.where((self._efforts >= self._tops) & (short_deg > NEAR_DEG), self._spent + 1, 0)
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


def _peak(values: Vector) -> tuple[int, float]:
    """The place of the highest sample, and the top of the parabola through it and its neighbours."""
    at = int(values.argmax())
    if not 0 < at < len(values) - 1:
        return at, float(values[at])
    before, top, after = values[at - 1 : at + 2].tolist()
    return at, top + (after - before) ** 2 / (8 * max(2 * top - before - after, 1e-9))
