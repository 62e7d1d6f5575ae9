"""From the record of a calibration to a `Calibration`. It takes a moment, so it never runs in the loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import FesdError
from ..activity import Muscle, Setup, Vector
from .curves import along, first_crossing, interpolate
from .dynamics import design_gains, simulate
from .least_squares import TYPICAL, fit_curve, fit_dead_time, fit_dynamics
from .motion import MOVED_DEG, sensor_noise_deg
from .result import Calibration, Dynamics, JointResponse, MuscleResponse, StepResponse
from .script import FALL, RELEASE, RISE, SEARCH, STEP
from .verdicts import verdicts

KNOTS = 36
THRESHOLD_SHARE, SATURATION_SHARE = 0.03, 0.9
LEAST_RESPONSE_DEG = 2 * MOVED_DEG


@dataclass(frozen=True)
class Trial:
    """One muscle's part of the record, a row per pulse period."""

    muscle: Muscle
    stopped_by: Any
    parts: NDArray[np.str_]
    levels: Vector
    moved_deg: Vector

    @property
    def steps(self) -> list[tuple[int, int, int]]:
        """The rows at which each step begins, is released, and is over."""
        begins, releases, ends = (
            np.flatnonzero(np.diff((self.parts == part).astype(int)) == edge) + 1
            for part, edge in ((STEP, 1), (RELEASE, 1), (RELEASE, -1))
        )
        return list(zip(begins.tolist(), releases.tolist(), ends.tolist(), strict=True))


@dataclass(frozen=True)
class Ramps:
    levels: Vector
    rising_deg: Vector
    falling_deg: Vector

    def effort(self, levels: Vector) -> Vector:
        """How far each intensity would move the limb, in degrees."""
        return np.interp(levels, self.levels, along((self.rising_deg + self.falling_deg) / 2))


def identify(setup: Setup, result: dict[str, Any]) -> Calibration:
    if not result.get("complete"):
        raise FesdError("The calibration was cut short, so nothing was learnt; calibrate again.")
    dt = setup.pulse_period_s
    trials, still = _split(setup, result)
    noise = sensor_noise_deg(still)
    dynamics = [TYPICAL] * len(setup.joints)
    ramps = [_fit_ramps(trial, dynamics, dt) for trial in trials]
    if stepped := [(trial, ramp) for trial, ramp in zip(trials, ramps, strict=True) if trial.steps]:
        dynamics = [
            fit_dynamics([_step_series(trial, ramp, joint) for trial, ramp in stepped], dt)
            for joint in range(len(setup.joints))
        ]
        ramps = [_fit_ramps(trial, dynamics, dt) for trial in trials]
    calibration = Calibration(
        pulse_period_s=dt,
        duration_s=result["pulse"][-1] * dt,
        muscles=tuple(_describe(trial, ramp, dt) for trial, ramp in zip(trials, ramps, strict=True)),
        joints=tuple(
            JointResponse(
                name=joint.name, rest_deg=rest, noise_deg=sd, dynamics=fit, gains=design_gains(fit, sd, dt)
            )
            for joint, rest, sd, fit in zip(
                setup.joints, still[len(still) // 2 :].mean(axis=0), noise, dynamics, strict=True
            )
        ),
    )
    return calibration.model_copy(update={"verdicts": verdicts(setup, calibration)})


def _split(setup: Setup, result: dict[str, Any]) -> tuple[list[Trial], Vector]:
    """A trial per muscle, and the angles of the first rest. A period that the loop missed had no pulse."""
    pulses = np.array(result["pulse"])
    grid = np.arange(pulses[0], pulses[-1] + 1)
    rows = np.searchsorted(pulses, grid, side="right") - 1
    levels = np.where(pulses[rows] == grid, np.array(result["intensity"])[rows], 0.0)
    parts, owners = np.array(result["part"])[rows], np.array(result["muscle"])[rows]
    # The fit must rest on what the limb felt, where the gate or the stimulator gave less than the script asked.
    for pulse, given in result.get("shortfalls", ()):
        if 0 <= (row := pulse - grid[0]) < len(grid):
            levels[row] = given[owners[row]]
    angles = interpolate(grid, pulses, np.array(result["angles_deg"]))
    trials = []
    for index, muscle in enumerate(setup.muscles):
        mine = owners == index
        # The limb may come to rest a little elsewhere each time.
        first = np.flatnonzero(mine & (parts == SEARCH))[0]
        base = angles[first : first + max(round(0.4 / setup.pulse_period_s), 1)].mean(axis=0)
        trials.append(
            Trial(muscle, result["stopped_by"][index], parts[mine], levels[mine], angles[mine] - base)
        )
    return trials, angles[: max(np.argmax(parts == SEARCH), 3)][-round(1 / setup.pulse_period_s) - 3 :]


def _fit_ramps(trial: Trial, dynamics: list[Dynamics], dt: float) -> Ramps:
    """The static curves, with the limb's lag taken out, so that the ramp's speed fakes no hysteresis."""
    ramped = bool((trial.parts == RISE).any())
    rising, falling = (trial.parts == part for part in ((RISE, FALL) if ramped else (SEARCH, SEARCH)))
    # Quantiles put the knots where the ramp slowed down, which is where the curve is steep.
    knots = np.quantile(trial.levels[rising], np.linspace(0, 1, min(KNOTS, rising.sum() // 4 + 2)))
    knots = np.unique(
        np.concatenate(([0.0, 0.7 * knots[0]], knots, [max(knots[-1], trial.muscle.step)])).round(6)
    )
    shares = interpolate(trial.levels, knots, np.eye(len(knots)))
    felt = [simulate(joint, shares, dt) for joint in dynamics]
    up, down = (
        np.column_stack(
            [fit_curve(knots, seen[rows], trial.moved_deg[rows, j]) for j, seen in enumerate(felt)]
        )
        for rows in (rising, falling)
    )
    return Ramps(knots, up, down)


def _step_series(trial: Trial, ramps: Ramps, joint: int) -> tuple[Vector, Vector, Vector]:
    effort, steps = ramps.effort(trial.levels), trial.steps
    first, last = steps[0][0], steps[-1][2]
    efforts, weights = np.zeros((len(effort), len(steps))), np.zeros(len(effort))
    for column, (begin, _, end) in enumerate(steps):
        efforts[begin:end, column] = effort[begin:end] - effort[first - 1]
        # Large steps run into the ends of the joint's range, where it is stiffer than in use.
        weights[begin:end] = 1 / (20 + np.abs(trial.moved_deg[begin:end]).max() ** 2 / 20)
    return efforts[first:last], trial.moved_deg[first:last, joint], 20 * weights[first:last]


def _describe(trial: Trial, ramps: Ramps, dt: float) -> MuscleResponse:
    reach = along(ramps.rising_deg)
    responds = bool(trial.steps) and reach.max() >= LEAST_RESPONSE_DEG
    low = high = 0.0
    slopes, steps = np.zeros(trial.moved_deg.shape[1]), []
    if responds:
        high = first_crossing(ramps.levels, reach, SATURATION_SHARE * reach.max())
        low = first_crossing(ramps.levels, reach, THRESHOLD_SHARE * reach.max())
        between = np.linspace(low, high, 50)
        slopes = np.polyfit(between, interpolate(between, ramps.levels, ramps.rising_deg), 1)[0]
        steps = [_fit_step(trial, ramps, begin, release, dt) for begin, release, _ in trial.steps]
    return MuscleResponse.model_validate(
        {
            "name": trial.muscle.name,
            "unit": trial.muscle.unit,
            "mA_per_unit": trial.muscle.mA_per_unit,
            "responds": bool(responds),
            "stopped_by": trial.stopped_by,
            "threshold": low,
            "saturation": high,
            "slopes": slopes.tolist(),
            "levels": ramps.levels.tolist(),
            "rising_deg": ramps.rising_deg.round(4).tolist(),
            "falling_deg": ramps.falling_deg.round(4).tolist(),
            "steps": steps,
        }
    )


def _fit_step(trial: Trial, ramps: Ramps, begin: int, release: int, dt: float) -> StepResponse:
    moved = trial.moved_deg[begin : release + 1] - trial.moved_deg[begin - 2 : begin + 1].mean(axis=0)
    effort = ramps.effort(trial.levels[begin - 1 : release + 1])
    dead_time_s, time_constant_s = fit_dead_time(effort[1:] - effort[0], along(moved), dt)
    intensity = trial.levels[begin:release].max()
    return StepResponse(intensity=intensity, dead_time_s=dead_time_s, time_constant_s=time_constant_s)
