"""A simulated cell: the equivalent circuit with a thermal mass."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile

_THERMAL_TAU_S = 400.0


@dataclass
class EcmPlant:
    profile: CellProfile
    ambient_c: float = 25.0
    soc: float = 1.0
    capacity_ratio: float = 1.0
    resistance_ratio: float = 1.0
    heating_k_per_w_per_ah: float = 25.0
    warmth_k: float = 0.0
    ecm_state: EcmState = field(default_factory=EcmState)

    @property
    def temperature_c(self) -> float:
        return self.ambient_c + self.warmth_k

    def voltage_after_v(self, c_rate: float, dt_s: float) -> float:
        """What `step` would return, without taking the step."""
        return replace(self).step(c_rate, dt_s)

    def step(self, c_rate: float, dt_s: float) -> float:
        """Hold a C-rate for `dt_s` and return the terminal voltage."""
        profile = self.profile
        capacity_ah = profile.slow_capacity_ah * self.capacity_ratio
        self.soc += c_rate * profile.nominal_capacity_ah * dt_s / 3600 / capacity_ah
        self.ecm_state = self.ecm_state.after(c_rate, dt_s)
        open_v, over_v = profile.circuit.parts_v(self.soc, self.ecm_state, self.temperature_c)
        over_v = float(over_v) * self.resistance_ratio
        steady_k = abs(over_v * c_rate) * self.heating_k_per_w_per_ah
        self.warmth_k += (steady_k - self.warmth_k) * -math.expm1(-dt_s / _THERMAL_TAU_S)
        return float(open_v) + over_v


def sibling(profile: CellProfile, rng: np.random.Generator, spread: float) -> CellProfile:
    """A cell like `profile` but not the same. A spread of 0.3 is another batch; 1 is another maker."""
    circuit = profile.circuit

    def factor(sigma: float) -> float:
        return float(np.exp(rng.normal(0, sigma * spread)))

    def ripple(sigma: float) -> np.ndarray:
        return np.interp(circuit.soc, np.linspace(0, 1, 6), rng.normal(0, sigma * spread, 6))

    # Warping the charge axis changes the curve's shape but keeps it rising, with the same ends.
    inner = circuit.soc.clip(0, 1)
    bend = rng.uniform(-0.07, 0.07, 2) * min(spread, 1.5)
    warped = circuit.soc + bend[0] * np.sin(np.pi * inner) + bend[1] * np.sin(2 * np.pi * inner) / 2
    changed = replace(
        circuit,
        ocv_v=circuit.ocv_at_v(warped) + rng.normal(0, 0.008 * spread),
        resistance_shape=circuit.resistance_shape * np.exp(ripple(0.2)),
        ohmic_v_per_c=circuit.ohmic_v_per_c * factor(0.3),
        fast_v_per_c=circuit.fast_v_per_c * factor(0.5),
        slow_v_per_c=circuit.slow_v_per_c * factor(0.5),
        diffusion_soc_per_c=circuit.diffusion_soc_per_c * factor(0.6),
        ohmic_activation_k=circuit.ohmic_activation_k * factor(0.2),
        hysteresis_v=circuit.hysteresis_v * factor(0.4),
    )
    return replace(profile, circuit=changed)
