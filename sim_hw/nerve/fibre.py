"""An action potential that travels along a myelinated fibre.

Nodes follow Frankenhaeuser and Huxley (J. Physiol. 171, 1964; toad, 20 °C). The cable between them has
perfectly insulating myelin and the proportions of McNeal (IEEE Trans. Biomed. Eng. 23, 1976). There both
the axial conductance and a node's area grow with the diameter, so every fibre has the same time course, and
one solution serves them all: current and conduction velocity are proportional to the diameter.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

INTERNODE_PER_DIAMETER = 100.0
_AXON_PER_DIAMETER = 0.7
_NODE_CM = 2.5e-4
_AXOPLASM_OHM_CM = 110.0
_CAPACITY_UF_CM2 = 2.0
_LEAK_MS_CM2, _LEAK_MV = 30.3, 0.026
_REST_MV = -70.0
_FARADAY = 96485.0
_RT_F_MV = 25.26
_SODIUM_MM, _POTASSIUM_MM = (114.5, 13.74), (2.5, 120.0)  # outside, inside
_P_SODIUM_CM_S, _P_POTASSIUM_CM_S, _P_SLOW_CM_S = 8e-3, 1.2e-3, 0.54e-3

_NODES = 41
_STEP_MS = 0.001
_DURATION_MS = 4.0

Array = NDArray[np.float64]


@dataclass(frozen=True)
class ActionPotential:
    """At one node far from the fibre's ends. Time 0 is the peak of the inward current."""

    t_s: Array
    membrane_mV: Array
    """Above rest."""
    outward_nA_per_um: Array
    """The node's current into the medium, per µm of fibre diameter."""
    node_delay_s: float

    def velocity_m_s(self, diameter_um: float) -> float:
        return INTERNODE_PER_DIAMETER * diameter_um * 1e-6 / self.node_delay_s


def gate_rates(v: Array) -> tuple[Array, Array]:
    """Opening and closing rates per ms of the gates m, h, n and p, at `v` mV above rest."""

    def linear(scale: float, x: Array, slope: float) -> Array:
        return scale * slope / exprel(-x / slope)

    opening = (
        linear(0.36, v - 22, 3),
        linear(0.1, -10 - v, 6),
        linear(0.02, v - 35, 10),
        linear(0.006, v - 40, 10),
    )
    closing = (
        linear(0.4, 13 - v, 20),
        4.5 / (1 + np.exp((45 - v) / 10)),
        linear(0.05, 10 - v, 10),
        linear(0.09, -25 - v, 20),
    )
    return np.array(opening), np.array(closing)


def _ionic_uA_cm2(v: Array, gates: Array) -> Array:
    m, h, n, p = gates
    u = (v + _REST_MV) / _RT_F_MV
    boltzmann, field = np.exp(u), _FARADAY / exprel(u)
    # The constant-field equation; cm/s × C/mol × mmol/l is µA/cm².
    sodium = field * (_SODIUM_MM[1] * boltzmann - _SODIUM_MM[0])
    potassium = field * (_POTASSIUM_MM[1] * boltzmann - _POTASSIUM_MM[0])
    return (
        (_P_SODIUM_CM_S * m * m * h + _P_SLOW_CM_S * p * p) * sodium
        + _P_POTASSIUM_CM_S * n * n * potassium
        + _LEAK_MS_CM2 * (v - _LEAK_MV)
    )


@cache
def action_potential() -> ActionPotential:
    """Excite one end of a fibre of 1 µm and watch its middle."""
    axon_cm = _AXON_PER_DIAMETER * 1e-4
    area_cm2 = np.pi * axon_cm * _NODE_CM
    axial_mS = 1e3 * np.pi * axon_cm**2 / (4 * _AXOPLASM_OHM_CM * INTERNODE_PER_DIAMETER * 1e-4)
    v = np.zeros(_NODES)
    opening, closing = gate_rates(v)
    gates = opening / (opening + closing)
    t_ms = np.arange(0, _DURATION_MS, _STEP_MS)
    membrane_mV = np.empty((len(t_ms), _NODES))
    for step, now_ms in enumerate(t_ms):
        inflow_uA_cm2 = axial_mS / area_cm2 * np.diff(np.diff(v), prepend=0, append=0)
        inflow_uA_cm2[0] += 5000.0 * (now_ms < 0.1)
        v = v + _STEP_MS / _CAPACITY_UF_CM2 * (inflow_uA_cm2 - _ionic_uA_cm2(v, gates))
        opening, closing = gate_rates(v)
        gates = gates + _STEP_MS * (opening * (1 - gates) - closing * gates)
        membrane_mV[step] = v
    middle = _NODES // 2
    outward_nA = 1e3 * axial_mS * np.diff(membrane_mV[:, middle - 1 : middle + 2], 2)[:, 0]
    arrival_ms = t_ms[np.argmax(membrane_mV > 50, axis=0)]
    delay_ms = (arrival_ms[middle + 10] - arrival_ms[middle - 10]) / 20
    t_s = (t_ms - t_ms[outward_nA.argmin()]) / 1000
    return ActionPotential(t_s, membrane_mV[:, middle], outward_nA, float(delay_ms) / 1000)
