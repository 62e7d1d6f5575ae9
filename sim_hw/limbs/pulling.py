"""The torques of muscles that cross several joints."""

from collections.abc import Sequence
from operator import mul

from .wrist import hill

WRIST_FIBRE_M = 0.055
"""The length for which `hill` is written."""


def add_muscle_torques(
    torques_Nm: list[float],
    forces_N: Sequence[float],
    arms_m: Sequence[Sequence[float]],
    fibres_m: Sequence[float],
    angles_rad: Sequence[float],
    speeds_rad_s: Sequence[float],
) -> None:
    """`forces_N` are isometric and at the best length. `arms_m` has a row per muscle."""
    for force, arms, fibre_m in zip(forces_N, arms_m, fibres_m, strict=True):
        if force > 1e-6:
            scale = WRIST_FIBRE_M / fibre_m
            force *= hill(scale * sum(map(mul, arms, angles_rad)), scale * sum(map(mul, arms, speeds_rad_s)))
            for axis, arm in enumerate(arms):
                torques_Nm[axis] += force * arm
