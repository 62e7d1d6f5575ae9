"""Piecewise-linear curves, with a row per knot and a column per joint."""

import numpy as np

from ..activity import Vector
from .result import MuscleResponse

WORKING_DEG = 15.0


def interpolate(at: Vector, knots: Vector, curve: Vector) -> Vector:
    return np.column_stack([np.interp(at, knots, column) for column in curve.T])


def along(curve: Vector) -> Vector:
    """How far the curve has gone in its own mean direction."""
    direction = curve.sum(axis=0)
    return curve @ direction / max(float(np.linalg.norm(direction)), 1e-12)


def first_crossing(knots: Vector, values: Vector, level: float) -> float:
    """Where `values` rise through `level` on their way to the peak, ignoring earlier wobbles."""
    after = int(np.flatnonzero(values[: np.argmax(values) + 1] < level)[-1]) + 1
    return float(np.interp(level, values[after - 1 : after + 1], knots[after - 1 : after + 1]))


def working_curve(muscle: MuscleResponse) -> Vector:
    """The mean curve, kept straight beyond `WORKING_DEG`.

    A muscle that works alone drags the limb far out, where its lever arms change. Among its synergists
    it never gets there, so that bend says nothing about how it pulls.
    """
    curve = mean_curve(muscle)
    distance = np.linalg.norm(curve, axis=1)
    if distance.max() <= WORKING_DEG:
        return curve
    far = np.argmax(distance > WORKING_DEG)
    curve[far:] = np.outer(distance[far:], curve[far] / distance[far])
    return curve


def mean_curve(muscle: MuscleResponse) -> Vector:
    """Halfway between the rising and the falling ramp."""
    return (np.array(muscle.rising_deg) + np.array(muscle.falling_deg)) / 2
