"""Random OCV curves of whole cells, from the potentials of their electrodes.

The coefficients are published fits: NMC532 and graphite by Mohtat et al. (J. Electrochem. Soc. 167, 110561, 2020),
and NMC811 and graphite with silicon by Chen et al. (J. Electrochem. Soc. 167, 080534, 2020). The balance of the
electrodes, the sharpness of graphite's steps and the voltage at full are drawn at random.
"""

from collections.abc import Callable

import numpy as np

from bms_runtime.util.arrays import Array

SOC = np.linspace(0, 1, 401)


def _graphite_v(rng: np.random.Generator, least_filling: float) -> Array:
    filling = SOC * rng.uniform(least_filling, 0.88) + 0.002
    blur = rng.uniform(1, 2.2)  # A large cell is not equally charged throughout.
    if rng.random() < 0.65:
        steps = ((0.012, 0.127, 0.016), (0.0118, 0.155, 0.016), (0.0035, 0.22, 0.02), (0.0095, 0.19, 0.013))
        steps_v = sum(size * np.tanh((filling - at) / (width * blur)) for size, at, width in steps)
        steps_v += rng.uniform(0.014, 0.02) * np.tanh((filling - 0.5) / (0.02 * blur))
        empty_v = 0.8 * np.exp(-75 / blur**0.5 * (filling + 0.001)) + 0.1 * rng.random() * np.exp(-filling / 0.04)
        return 0.143 + empty_v - steps_v
    filling = filling * rng.uniform(0.9, 1.2) + 0.015
    broad_steps = ((0.0909, 0.1234, 29.8538), (0.04478, 0.2769, 14.9159), (0.0205, rng.uniform(0.54, 0.61), 30.4444))
    steps_v = sum(size * np.tanh(sharpness * (filling - at)) for size, at, sharpness in broad_steps)
    return 0.2482 + 1.9793 * np.exp(-39.3631 * filling) - steps_v


def _nmc532_v(filling: Array) -> Array:
    return np.polyval([-2.2166, 3.5146, -2.0843, 1.6225, -1.6518, 4.3452], filling)


def _nmc811_v(filling: Array) -> Array:
    steps = ((-0.0428, 0.5542, 18.5138), (-17.7326, 0.3117, 15.789), (17.5842, 0.312, 15.9308))
    return 4.4875 - 0.809 * filling + sum(size * np.tanh(sharp * (filling - at)) for size, at, sharp in steps)


def _layered_v(rng: np.random.Generator, cathode_v: Callable[[Array], Array], near_full: Array, empty: float) -> Array:
    anode_v = _graphite_v(rng, 0.66)
    top_v = rng.uniform(4.16, 4.195) + anode_v[-1]
    full = np.interp(-top_v, -cathode_v(near_full), near_full)
    return cathode_v(empty + (full - empty) * SOC) - anode_v


def nmc532(rng: np.random.Generator) -> Array:
    return _layered_v(rng, _nmc532_v, np.linspace(-0.1, 0.5, 99), rng.uniform(0.78, 0.9))


def nmc811(rng: np.random.Generator) -> Array:
    return _layered_v(rng, _nmc811_v, np.linspace(0.24, 0.3, 99), rng.uniform(0.84, 0.95))


def cobalt(rng: np.random.Generator) -> Array:
    """LCO has a long plateau near 3.9 V, so the cell stays high until its anode is nearly empty."""
    anode_v = _graphite_v(rng, 0.66)
    low_v = rng.uniform(3.87, 3.92)
    top_v = rng.uniform(4.17, 4.195) + anode_v[-1]
    return low_v + (top_v - low_v) * SOC ** rng.uniform(1.8, 3.0) - anode_v


def spinel_blend(rng: np.random.Generator) -> Array:
    """LMO's two plateaus, mixed with NMC532. At one potential the charges of the two add up."""
    anode_v = _graphite_v(rng, 0.66)
    top_v = rng.uniform(4.16, 4.195) + anode_v[-1]
    potential_v = np.linspace(3.4, 4.45, 400)
    filling = np.linspace(0.95, -0.1, 300)
    layered = rng.uniform(0.8, 0.9) - np.interp(potential_v, _nmc532_v(filling), filling)
    layered /= np.interp(top_v, potential_v, layered)
    spinel = 0.55 / (1 + np.exp((rng.normal(4.01, 0.015) - potential_v) / 0.035))
    spinel += 0.45 / (1 + np.exp((4.135 - potential_v) / 0.015))
    share = rng.uniform(0.3, 0.85)
    charge = share * spinel + (1 - share) * layered + 1e-6 * (potential_v - 4)
    return np.interp(SOC * np.interp(top_v, potential_v, charge), charge, potential_v) - anode_v


def phosphate(rng: np.random.Generator) -> Array:
    plateau_v = rng.normal(3.415, 0.007) + rng.uniform(0.003, 0.02) * SOC
    top_v = rng.uniform(0.1, 0.22) * np.exp((SOC - 1) / rng.uniform(0.004, 0.014))
    return plateau_v + top_v - rng.uniform(0, 0.5) * np.exp(-SOC / 0.012) - _graphite_v(rng, 0.72)


def lead_acid(rng: np.random.Generator) -> Array:
    """The voltage follows the acid's strength, nearly in a straight line. Sealed cells hold stronger acid."""
    full_v = rng.uniform(2.1, 2.17)
    return full_v - rng.uniform(0.17, 0.26) * (1 - SOC) - rng.uniform(0.02, 0.12) * np.exp(-SOC / 0.1)
