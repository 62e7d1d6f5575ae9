"""A stimulated muscle's motor units: who fires, how they recover, and what tires them.

Two processes run apart in each unit. Firing leaks potassium, which lengthens refractoriness and slows
conduction until the sodium-potassium pump, which speeds up over minutes, clears it. Contracting leaves
phosphate, which weakens the fibre until oxidation clears it, and slowly impairs calcium release.
The constants are plausible for a human limb muscle; they were not fitted to a recording.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


class FibreType(NamedTuple):
    units: int
    size: float
    """A unit's share of force and of EMG, relative to a slow one."""
    twitch_s: float
    """Time to the twitch's peak."""
    velocity_m_s: float
    refractory_s: float
    recovery_s: float
    """Time constant of relative refractoriness."""
    potassium: float
    """Leaked per action potential; 1 in all is a heavy load."""
    phosphate: float
    """Left by a second of full contraction; 1 in all halves the force."""
    oxidation_s: float
    """Time constant with which phosphate is cleared, given oxygen."""
    wear: float
    """Share of calcium release lost in a second of full contraction."""


TYPES = (
    FibreType(15, 3.0, 0.040, 4.8, 0.0016, 0.0012, 0.0018, 0.016, 120.0, 0.0060),  # fast, fatigable
    FibreType(18, 1.8, 0.055, 4.2, 0.0020, 0.0018, 0.0012, 0.010, 50.0, 0.0025),  # fast, resistant
    FibreType(27, 1.0, 0.085, 3.5, 0.0026, 0.0028, 0.0006, 0.006, 15.0, 0.0005),  # slow
)
CHRONAXIE_US = 400.0
CLEARANCE_S = 90.0
PUMP_S = 400.0
REPAIR_S = 1800.0


class Volley(NamedTuple):
    """What one pulse evokes, per fibre type."""

    potential: Vector
    """Sums to 1 for a fresh muscle that is fully recruited."""
    velocity_m_s: Vector
    twitch: Vector
    """Peak forces, as shares of the fresh muscle's fused force."""


class Pool:
    def __init__(self, max_mA: float, rng: np.random.Generator) -> None:
        kind = np.repeat(np.arange(len(TYPES)), [fibre.units for fibre in TYPES])
        self._of_type = (kind == np.arange(len(TYPES))[:, None]).astype(float)
        table = np.array(TYPES, dtype=float)[kind].T
        # One draw per constant and type makes people differ; one per unit spreads the units of a type.
        person = rng.lognormal(0, 0.1, (len(table), len(TYPES)))[:, kind]
        varied = table * person * rng.lognormal(0, 0.15, table.shape)
        self._size = varied[1] / varied[1].sum()
        self._twitch_s, self._velocity_m_s = table[2], table[3] * person[3] ** 0.5
        self._refractory_s, self._recovery_s = varied[4:6]
        self._leak, self._cost, self._oxidation_s, self._wear = varied[6:]
        # Depth under the electrode matters most; large axons are a little easier to excite.
        depth = (rng.permutation(len(kind)) + 0.5) / len(kind)
        self._threshold_mA = max_mA * (0.12 + 0.5 * depth) * (1 + 0.08 * kind)
        self._fired_s = np.full(len(kind), -10.0)
        self._potassium, self._pump, self._phosphate = np.zeros((3, len(kind)))
        self._calcium = np.ones(len(kind))
        self._spikes, self._work_s = np.zeros((2, len(kind)))

    def excite(self, t_s: float, current_mA: float, width_us: float) -> Volley:
        # Weiss's strength-duration law, scaled so that thresholds are those at 200 µs.
        drive_mA = current_mA * (1 + CHRONAXIE_US / 200) / (1 + CHRONAXIE_US / width_us)
        load = self._potassium
        rested_s = np.maximum(t_s - self._fired_s, 1e-6)
        past_s = np.maximum(rested_s - self._refractory_s * (1 + 3 * load), 0)
        ready = -np.expm1(-past_s / (self._recovery_s * (1 + 30 * load * load)))
        threshold_mA = self._threshold_mA * (1 + 0.1 * load + 0.3 * (1 - ready))
        # Near threshold only some of a unit's terminal branches are excited.
        fired = np.clip((drive_mA / threshold_mA - 1) * 10 + 0.5, 0, 1) * (past_s > 0)
        self._fired_s[fired > 0] = t_s
        active = fired * ready
        # Twitches add less than linearly as they fuse (Fuglevand, Winter and Patla's gain).
        fusion = np.maximum(self._twitch_s / rested_s, 0.4)
        gain = -np.expm1(-2 * fusion**3) / fusion / np.e
        tension = active * gain * self._calcium / (1 + self._phosphate**2)
        self._spikes += active
        self._work_s += tension * self._twitch_s * np.e
        # The pump is electrogenic: it hyperpolarizes the fibre, which enlarges the action potential.
        potential = self._size * active * (1 + 0.25 * self._pump) / (1 + 0.3 * load)
        velocity = self._velocity_m_s * (0.85 + 0.15 * ready) / (1 + 0.25 * load + 0.05 * self._phosphate)
        weight = potential + 1e-12
        return Volley(
            self._of_type @ potential,
            self._of_type @ (weight * velocity) / (self._of_type @ weight),
            self._of_type @ (self._size * tension),
        )

    def advance(self, dt_s: float, oxygen: float) -> tuple[float, float]:
        """`oxygen` is the share of oxidation that the supply allows. Gives the force's share, and the
        rate of oxidation in units of phosphate a second."""
        self._pump += (self._spikes / 20 - self._pump * dt_s) / PUMP_S
        np.minimum(self._pump, 1.0, out=self._pump)
        cleared = self._potassium * (1 + 0.6 * self._pump) * (dt_s / CLEARANCE_S)
        self._potassium += self._leak * self._spikes - cleared
        oxidized = self._phosphate * (oxygen * dt_s) / self._oxidation_s
        self._phosphate += self._cost * self._work_s - oxidized
        self._calcium += (1 - self._calcium) * (dt_s / REPAIR_S) - self._wear * self._work_s
        force = float(self._size @ self._work_s) / dt_s
        self._spikes[:] = self._work_s[:] = 0
        return force, float(self._size @ oxidized) / dt_s
