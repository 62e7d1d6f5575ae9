"""Joint angles of an arm from the attitudes of receivers that are strapped to it any way round."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

SEGMENTS = ("hand", "forearm", "upper_arm", "shoulder")
JOINTS = {
    "hand": ("flexion", "deviation"),
    "forearm": ("pronation", "elbow"),
    "upper_arm": ("shoulder", "shoulder_abduction", "shoulder_rotation"),
    "shoulder": (),
}
"""The angles between each segment and the next one up."""
MIRRORED = ("flexion", "pronation", "shoulder_abduction", "shoulder_rotation")
AXES = {
    "+x": (1, 0, 0),
    "-x": (-1, 0, 0),
    "+y": (0, 1, 0),
    "-y": (0, -1, 0),
    "+z": (0, 0, 1),
    "-z": (0, 0, -1),
}


def rotation(attitude_deg: Sequence[float]) -> Matrix:
    """From receiver to transmitter coordinates: azimuth about Z, elevation about Y', roll about X''."""
    (ca, sa), (ce, se), (cr, sr) = ((math.cos(a), math.sin(a)) for a in map(math.radians, attitude_deg))
    return np.array(
        (
            (ca * ce, ca * se * sr - sa * cr, ca * se * cr + sa * sr),
            (sa * ce, sa * se * sr + ca * cr, sa * se * cr - ca * sr),
            (-se, ce * sr, ce * cr),
        )
    )


def attitude_deg(matrix: Matrix) -> tuple[float, float, float]:
    azimuth = math.atan2(matrix[1, 0], matrix[0, 0])
    elevation = math.atan2(-matrix[2, 0], math.hypot(matrix[0, 0], matrix[1, 0]))
    # Roll is what the azimuth leaves over, which holds at an elevation of ±90° too.
    ca, sa = math.cos(azimuth), math.sin(azimuth)
    roll = math.atan2(sa * matrix[0, 2] - ca * matrix[1, 2], ca * matrix[1, 1] - sa * matrix[0, 1])
    return math.degrees(azimuth), math.degrees(elevation), math.degrees(roll)


def turn_deg(first: Matrix, second: Matrix) -> float:
    """The angle of the rotation from one to the other."""
    return math.degrees(math.acos(max(-1.0, min(1.0, (float(np.vdot(first, second)) - 1) / 2))))


def mean_rotation(matrices: Sequence[Matrix]) -> Matrix:
    left, _, right = np.linalg.svd(np.mean(matrices, axis=0))
    return left @ right


def joint_names(segments: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for segment in SEGMENTS if segment in segments for name in JOINTS[segment])


class Arm:
    """Every angle is 0 in the neutral pose. A segment without a receiver is taken to be held still."""

    def __init__(self, neutral: Mapping[str, Matrix], fingers: str, thumb: str, left: bool) -> None:
        """`fingers` and `thumb` name the transmitter's axes along which they pointed in the neutral pose."""
        # A segment's own axes: x along the fingers, z away from the thumb.
        x, z = np.array(AXES[fingers], dtype=float), -np.array(AXES[thumb], dtype=float)
        self._still = np.column_stack((x, np.cross(z, x), z))
        self._mounts = {name: neutral[name].T @ self._still for name in SEGMENTS if name in neutral}
        self._signs = [-1 if left and name in MIRRORED else 1 for name in joint_names(list(neutral))]
        self._last_deg = [0.0] * len(self._signs)

    def angles_deg(self, attitudes: Mapping[str, Matrix], follow: bool = True) -> list[float]:
        """In the order of `joint_names`, carried on past ±180° from the last result that had `follow`."""
        frames = {name: attitudes[name] @ mount for name, mount in self._mounts.items()}
        radians: list[float] = []
        for segment, above in pairwise(SEGMENTS):
            if segment in frames:
                radians += _split(segment, (frames.get(above, self._still).T @ frames[segment]).tolist())
        angles = [
            last + (sign * math.degrees(angle) - last + 180) % 360 - 180
            for angle, sign, last in zip(radians, self._signs, self._last_deg, strict=True)
        ]
        if follow:
            self._last_deg = angles
        return angles


def _split(segment: str, m: list[list[float]]) -> tuple[float, ...]:
    """Cardan angles of a right arm, in the order that leaves the middle one far from ±90°."""
    if segment == "hand":  # z, y, x; the wrist's own twist is dropped
        return -math.atan2(m[1][0], m[0][0]), math.atan2(-m[2][0], math.hypot(m[0][0], m[1][0]))
    if segment == "forearm":  # y, z, x; the carrying angle is dropped
        return -math.atan2(-m[1][2], m[1][1]), math.atan2(-m[2][0], m[0][0])
    abduction = math.atan2(m[1][2], math.hypot(m[1][0], m[1][1]))  # y, x, z
    return math.atan2(m[0][2], m[2][2]), abduction, -math.atan2(m[1][0], m[1][1])
