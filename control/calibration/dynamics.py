"""A joint's linear dynamics, as seen through pulses that are held for a period."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..activity import Vector
from .result import Dynamics, Gains

DERIVATIVE_LAG_S = 0.025
"""The feedback's derivative is smoothed over this time."""
INVERSE_RAD_S = 25.0
"""Around this frequency the inverse dynamics give up following."""
PEAK_SENSITIVITY = 1.5
"""It leaves a gain margin of at least 3 and a phase margin of at least 38°."""


def response(dynamics: Dynamics, rad_s: Vector, period_s: float) -> NDArray[np.complex128]:
    s, ratio = 1j * rad_s, 1j * rad_s / dynamics.natural_rad_s
    hold = np.sinc(rad_s * period_s / (2 * np.pi)) * np.exp(-s * (period_s / 2 + dynamics.delay_s))
    return hold / ((1 + dynamics.lag_s * s) * (1 + 2 * dynamics.damping * ratio + ratio**2))


def simulate(dynamics: Dynamics, efforts: Vector, period_s: float) -> Vector:
    """The angles that follow from efforts, with time along the first axis, starting at rest."""
    size = 1 << (len(efforts) + round(8 / period_s)).bit_length()
    gain = response(dynamics, np.linspace(0, np.pi / period_s, size // 2 + 1), period_s)
    return np.fft.irfft(np.fft.rfft(efforts.T, size) * gain, size).T[: len(efforts)]


def design_gains(dynamics: Dynamics, noise_deg: float, period_s: float) -> Gains:
    """The PID with the most integral action whose sensitivity stays within its bound.

    This is the criterion of Åström and Hägglund's MIGO design, on a grid.
    """
    rad_s = np.geomspace(0.1, np.pi / period_s, 160)
    difference = (1 - np.exp(-1j * rad_s * period_s)) / period_s
    # Co-contraction stiffens a joint and rest slackens it, so the bound must hold for its neighbours too.
    plants = np.array(
        [
            response(
                dynamics.model_copy(update={"natural_rad_s": dynamics.natural_rad_s * k}), rad_s, period_s
            )
            for k in (0.85, 1.0, 1.2)
        ]
    )
    # Sensor noise may reach the muscles as 2° of effort, but no more.
    most = min(2.0 / max(noise_deg, 1e-3), 20.0)
    best = Gains(proportional=0, integral_per_s=0.2, derivative_s=0)
    for integral_s in (0.0, *np.geomspace(0.02, 1.5, 16)):
        for second_s2 in (0.0, *np.geomspace(0.001, 0.3, 14)):
            shape = 1 / difference + integral_s + second_s2 * difference / (1 + DERIVATIVE_LAG_S * difference)
            gain = min(_largest_gain(plants * shape), most / abs(shape[-1]))
            if gain > 1.02 * best.integral_per_s:
                best = Gains(
                    proportional=gain * integral_s, integral_per_s=gain, derivative_s=gain * second_s2
                )
    return best


def _largest_gain(loop: NDArray[np.complex128]) -> float:
    """The least k at which k × loop touches the circle around -1 that the sensitivity's bound forbids."""
    power = np.abs(loop) ** 2
    root = loop.real**2 - power * (1 - PEAK_SENSITIVITY**-2)
    touches = (root >= 0) & (loop.real < 0)
    return float(((-loop.real[touches] - np.sqrt(root[touches])) / power[touches]).min(initial=50.0))


def impulse_response(joints: Sequence[Dynamics], period_s: float) -> Vector:
    """A column per joint, which sums to 1. Row k is the angle k + 1 periods after one period's effort."""
    impulse = np.zeros(round(4 / period_s))
    impulse[0] = 1
    columns = np.column_stack([simulate(joint, impulse, period_s)[1:] for joint in joints])
    columns = columns[: np.flatnonzero((np.abs(columns) > 0.004 * columns.max(axis=0)).any(axis=1))[-1] + 1]
    return columns / columns.sum(axis=0)


def inverse_filter(dynamics: Dynamics, offsets: Vector, period_s: float) -> Vector:
    """Weights for the target at `offsets` periods from now, whose sum is the effort that follows it.

    They are a least-squares inverse: exact for slow motion, and mild where the limb could not follow.
    """
    rad_s = np.linspace(0, np.pi / period_s, 8 * len(offsets) + round(10 / period_s))
    shifts = np.exp(1j * np.outer(rad_s, offsets) * period_s)
    weight = (INVERSE_RAD_S / (rad_s + 0.3)) ** 2
    rows = shifts * (weight * response(dynamics, rad_s, period_s))[:, None]
    normal = (rows.conj().T @ rows).real + len(rad_s) * np.eye(len(offsets))
    taps = np.linalg.solve(normal, (rows.conj().T @ weight).real)
    return taps / taps.sum()
