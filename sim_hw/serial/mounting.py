"""Where FASTRAK receivers strapped to a right arm are, given its joint angles.

The transmitter's X points forward, Y to the right and Z down. With every angle at 0 the upper arm hangs,
the forearm points forward and the thumb up.
"""

import math
import random
from collections.abc import Mapping

SEGMENTS = ("hand", "forearm", "upper_arm", "shoulder")
Triple = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

FORWARD, BACK, RIGHT, UP, DOWN = (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, 0, -1), (0, 0, 1)
SHOULDER_CM = (25.0, 10.0, -25.0)
# From the trunk outwards: each segment's joints with their axes, and the reach to the next joint in cm.
CHAIN = (
    ((), (0, 0, 0)),
    ((("shoulder", RIGHT), ("shoulder_abduction", BACK), ("shoulder_rotation", UP)), (0, 0, 30)),
    ((("elbow", RIGHT), ("pronation", BACK)), (26, 0, 0)),
    ((("flexion", UP), ("deviation", RIGHT)), (8, 0, 0)),
)
JOINTS = tuple(name for joints, _ in reversed(CHAIN) for name, _ in joints)


def turn(axis: Triple, angle_deg: float) -> Quaternion:
    half = math.radians(angle_deg) / 2
    sine = math.sin(half)
    return math.cos(half), axis[0] * sine, axis[1] * sine, axis[2] * sine


def product(first: Quaternion, second: Quaternion) -> Quaternion:
    (a, b, c, d), (w, x, y, z) = first, second
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def inverse(attitude: Quaternion) -> Quaternion:
    return attitude[0], -attitude[1], -attitude[2], -attitude[3]


def rotated(attitude: Quaternion, vector: Triple) -> Triple:
    return product(product(attitude, (0.0, *vector)), inverse(attitude))[1:]


def euler_deg(attitude: Quaternion) -> Triple:
    """Azimuth, elevation and roll."""
    w, x, y, z = attitude
    return (
        math.degrees(math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))),
        math.degrees(math.asin(max(-1.0, min(1.0, 2 * (w * y - x * z))))),
        math.degrees(math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))),
    )


def any_attitude(chance: random.Random) -> Quaternion:
    w, x, y, z = (chance.gauss() for _ in range(4))
    size = math.hypot(w, x, y, z)
    return w / size, x / size, y / size, z / size


def segment_pose(segment: int, angles_deg: Mapping[str, float]) -> tuple[Triple, Quaternion]:
    """The far end, in cm, and the attitude of one of `SEGMENTS`."""
    place, attitude = SHOULDER_CM, (1.0, 0.0, 0.0, 0.0)
    for joints, reach in CHAIN[: len(CHAIN) - segment]:
        for name, axis in joints:
            if angle_deg := angles_deg.get(name, 0.0):
                attitude = product(attitude, turn(axis, angle_deg))
        x, y, z = rotated(attitude, reach)
        place = (place[0] + x, place[1] + y, place[2] + z)
    return place, attitude
