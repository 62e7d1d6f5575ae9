"""A burst as calibration describes it: when it is on, how hard it pulls, and what that does to each joint."""

from dataclasses import dataclass

import numpy as np

from ...protocol.bursts import AFTER_BURST_S, Burst
from ...protocol.errors import InputError
from ..activity import Setup, Vector
from ..calibration import Calibration
from ..calibration.curves import interpolate, mean_curve
from ..calibration.dynamics import simulate

LEAST_PULL_DEG = 2.0
LEAST_SLOPE = 0.3
"""Of the mean slope. It keeps a flat part of a curve from turning a small correction into a large one."""


@dataclass(frozen=True)
class Pull:
    """One muscle's part in a burst."""

    muscle: int
    efforts_deg: Vector
    intensities: Vector
    """These two rise together, from the threshold to the channel's limit."""
    shares: Vector
    """How far each joint moves per degree of the burst's effort."""


@dataclass(frozen=True)
class BurstModel:
    """Its effort is how many degrees it would, if held, move its joint toward the peak; negative, it brakes."""

    joint: int
    sign: float
    on: range
    watched: range
    """Both count pulses from the start of the stride."""
    drive: Pull
    brake: Pull | None
    response: Vector
    """How each joint follows the burst, as a share of where it would settle. A row per pulse of the stride."""

    @property
    def span_deg(self) -> tuple[float, float]:
        return -self.brake.efforts_deg[-1] if self.brake else 0.0, self.drive.efforts_deg[-1]

    def pull(self, effort_deg: float) -> Pull:
        return self.brake if self.brake and effort_deg < 0 else self.drive

    def intensity(self, effort_deg: float) -> float:
        pull = self.pull(effort_deg)
        return float(np.interp(abs(effort_deg), pull.efforts_deg, pull.intensities)) if effort_deg else 0.0


def model_of(burst: Burst, pulses: int, setup: Setup, calibration: Calibration) -> BurstModel:
    """Raises `InputError` if the burst does not suit the rig or the limb."""
    joint, dt = _place("joint", burst.joint, [each.name for each in setup.joints]), setup.pulse_period_s
    limits, sign = setup.joints[joint], 1.0 if burst.peak == "max" else -1.0
    if not limits.min_deg < burst.target_deg < limits.max_deg:
        raise InputError(
            f"A burst aims {burst.joint} at {burst.target_deg:g}°, but it must stay between "
            f"{limits.min_deg:g}° and {limits.max_deg:g}°."
        )
    on = range(round(burst.start_s / dt), round(burst.end_s / dt))
    if not on:
        raise InputError(f"The burst of {burst.channel} is too short to hold a pulse at {1 / dt:g} Hz.")
    shape = np.zeros(pulses)
    shape[on.start : on.stop] = 1.0
    return BurstModel(
        joint,
        sign,
        on,
        watched=range(on.start, min(on.stop + round(AFTER_BURST_S / dt) + 1, pulses)),
        drive=_pull(burst.channel, joint, sign, 1.0, setup, calibration),
        brake=_pull(burst.brake, joint, sign, -1.0, setup, calibration) if burst.brake else None,
        response=np.column_stack([simulate(each.dynamics, shape, dt) for each in calibration.joints]),
    )


def _pull(channel: str, joint: int, sign: float, way: float, setup: Setup, calibration: Calibration) -> Pull:
    muscle = _place("channel", channel, [each.name for each in setup.muscles])
    response = calibration.muscles[muscle]
    levels = np.linspace(response.threshold, response.saturation, 12)
    curve = interpolate(levels, np.array(response.levels), mean_curve(response))
    curve -= curve[0].copy()
    moved_deg = way * sign * curve[:, joint]
    if not response.responds or moved_deg.max() < LEAST_PULL_DEG:
        raise InputError(
            f"In the calibration {channel} does not {'raise' if way * sign > 0 else 'lower'} the angle of "
            f"{setup.joints[joint].name}, as a burst needs; check the burst and the electrodes."
        )
    # The ramp may have stopped at the joint's range, which a short burst does not reach; so the curve goes on.
    slope = moved_deg.max() / (levels[-1] - levels[0])
    slopes = np.append(np.maximum(np.diff(moved_deg) / np.diff(levels), LEAST_SLOPE * slope), slope)
    levels = np.append(levels, setup.muscles[muscle].max_intensity)
    efforts = np.append(0.0, np.cumsum(slopes * np.diff(levels)))
    shares = way * curve.sum(axis=0) / efforts[:-1].sum()
    shares[joint] = sign
    return Pull(muscle, efforts, levels, shares)


def _place(kind: str, name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError(f"A burst names the {kind} {name!r}, but the rig's are {', '.join(names)}.")
    return names.index(name)
