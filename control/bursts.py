"""A burst as calibration describes it: when it is on, how hard it pulls, and what that does to each joint."""

from dataclasses import dataclass

import numpy as np

from ..protocol.bursts import AFTER_BURST_S, Burst
from ..protocol.errors import InputError
from .activity import Setup, Vector
from .calibration import Calibration
from .curves import interpolate, mean_curve
from .dynamics import simulate

LEAST_PULL_DEG = 2.0
LEAST_SLOPE = 0.3
"""Of the mean slope. It keeps a flat part of a curve from turning a small correction into a large one."""


@dataclass(frozen=True)
class BurstModel:
    """Its effort is how many degrees its intensity, if held, would move its joint toward the peak."""

    muscle: int
    joint: int
    sign: float
    on: range
    watched: range
    """Both count pulses from the start of the stride."""
    efforts_deg: Vector
    intensities: Vector
    """These two rise together, from the threshold to the channel's limit."""
    response: Vector
    """Each joint's angle per degree of effort, with a row per pulse of the stride."""

    def intensity(self, effort_deg: float) -> float:
        return float(np.interp(effort_deg, self.efforts_deg, self.intensities)) if effort_deg > 0 else 0.0


def model_of(burst: Burst, pulses: int, setup: Setup, calibration: Calibration) -> BurstModel:
    """Raises `InputError` if the burst does not suit the rig or the limb."""
    muscle = _place("channel", burst.channel, [each.name for each in setup.muscles])
    joint = _place("joint", burst.joint, [each.name for each in setup.joints])
    limits, response, dt = setup.joints[joint], calibration.muscles[muscle], setup.pulse_period_s
    if not limits.min_deg < burst.target_deg < limits.max_deg:
        raise InputError(
            f"A burst aims {burst.joint} at {burst.target_deg:g}°, but it must stay between "
            f"{limits.min_deg:g}° and {limits.max_deg:g}°."
        )
    sign = 1.0 if burst.peak == "max" else -1.0
    levels = np.linspace(response.threshold, response.saturation, 12)
    curve = interpolate(levels, np.array(response.levels), mean_curve(response))
    pull = sign * (curve[:, joint] - curve[0, joint])
    if not response.responds or pull.max() < LEAST_PULL_DEG:
        raise InputError(
            f"In the calibration {burst.channel} does not move {burst.joint} toward its {burst.peak}; "
            "check the burst and the electrodes."
        )
    on = range(round(burst.start_s / dt), round(burst.end_s / dt))
    if not on:
        raise InputError(f"The burst of {burst.channel} is too short to hold a pulse at {1 / dt:g} Hz.")
    # The ramp may have stopped at the joint's range, which a short burst does not reach; so the curve goes on.
    slope = pull.max() / (levels[-1] - levels[0])
    gains = np.append(np.maximum(np.diff(pull) / np.diff(levels), LEAST_SLOPE * slope), slope)
    levels = np.append(levels, setup.muscles[muscle].max_intensity)
    efforts = np.append(0.0, np.cumsum(gains * np.diff(levels)))
    shape = np.zeros(pulses)
    shape[on.start : on.stop] = 1.0
    shares = (curve - curve[0]).sum(axis=0) / efforts[:-1].sum()
    angles = [
        share * simulate(j.dynamics, shape, dt) for share, j in zip(shares, calibration.joints, strict=True)
    ]
    watched = range(on.start, min(on.stop + round(AFTER_BURST_S / dt) + 1, pulses))
    return BurstModel(muscle, joint, sign, on, watched, efforts, levels, np.column_stack(angles))


def _place(kind: str, name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError(f"A burst names the {kind} {name!r}, but the rig's are {', '.join(names)}.")
    return names.index(name)
