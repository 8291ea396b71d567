"""Random types of cell, and cells that differ from a type. No measured cell goes into either."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from bms_bridge import InputError
from bms_hil.loads.generator import log_uniform
from bms_hil.plants.thermal_ecm import DIFFUSION, OHMIC, TABLE_SOC, EcmCells
from bms_runtime.cell.ecm import DIFFUSION_TAU_S, FAST_TAU_S, SLOW_TAU_S, SOC_POINTS, Circuit, ocv_table_v
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array

_GRAPHITE_V = 0.085


@dataclass(frozen=True)
class Spread:
    """How far cells lie from their profile, as standard deviations."""

    curve_soc: float
    curve_v: float
    dynamics: float  # 1 is another maker's cell.
    capacity: float
    worn_share: float


# By what the profile knows of the cell.
CHEMISTRY_KNOWN = Spread(0.04, 0.008, 1.0, 0.05, 0.2)
CURVE_KNOWN = Spread(0.006, 0.004, 1.0, 0.012, 0.12)
FITTED = Spread(0.005, 0.003, 0.25, 0.012, 0.15)


def _layered_oxide_v(
    rng: np.random.Generator, soc: Array, empty_v: tuple[float, float], power: tuple[float, float], nickel: bool
) -> Array:
    """A potential that rises from `empty_v` as a `power` of the SoC, each drawn from its range. Nickel adds a bump."""
    low_v = rng.uniform(*empty_v)
    high_v = rng.uniform(4.15, 4.195) + _GRAPHITE_V
    nickel_v = max(rng.uniform(-0.02, 0.05), 0) * np.exp(-(((soc - rng.uniform(0.8, 0.87)) / 0.08) ** 2))
    return low_v + (high_v - low_v) * soc ** rng.uniform(*power) + nickel_v * nickel


def _phosphate_v(rng: np.random.Generator, soc: Array) -> Array:
    """A plateau, with a steep rise just before full."""
    top_v = rng.uniform(0.1, 0.24) * np.exp((soc - 1) / rng.uniform(0.005, 0.016))
    return rng.normal(3.42, 0.004) + rng.uniform(0.004, 0.025) * soc + top_v


@dataclass(frozen=True)
class _Design:
    """What the random types of one chemistry are drawn from."""

    cathode_v: Callable[[np.random.Generator, Array], Array]
    silicon: bool  # Whether the anode may hold some.
    last_stage_soc: tuple[float, float]  # The range in which graphite's last step lies.
    empty_rise: float  # A factor on the anode's rise towards empty.
    diffusion_soc_per_c: float
    least_saturation_v: float
    least_hysteresis_v: float
    least_cutoff_v: float
    full_v: float


_NMC = _Design(
    cathode_v=partial(_layered_oxide_v, empty_v=(3.55, 3.75), power=(1.0, 2.0), nickel=True),
    silicon=True,
    last_stage_soc=(0.52, 0.65),
    empty_rise=1.0,
    diffusion_soc_per_c=0.018,
    least_saturation_v=0.2,
    least_hysteresis_v=0.004,
    least_cutoff_v=2.5,
    full_v=4.2,
)
_DESIGNS = {
    "nmc": _NMC,
    "nca": replace(_NMC, cathode_v=partial(_layered_oxide_v, empty_v=(3.5, 3.65), power=(0.95, 1.4), nickel=True)),
    "lco": replace(_NMC, cathode_v=partial(_layered_oxide_v, empty_v=(3.8, 3.92), power=(1.8, 3.0), nickel=False)),
    "lfp": _Design(
        cathode_v=_phosphate_v,
        silicon=False,
        last_stage_soc=(0.62, 0.78),
        empty_rise=1.5,
        diffusion_soc_per_c=0.04,
        least_saturation_v=0.04,
        least_hysteresis_v=0.012,
        least_cutoff_v=2.0,
        full_v=3.6,
    ),
}


def random_profile(rng: np.random.Generator, chemistry: str) -> CellProfile:
    """A type of 1 Ah, from a power cell to an energy cell."""
    if chemistry not in _DESIGNS:
        raise InputError(f"No {chemistry} cell can be simulated. Choose from {', '.join(_DESIGNS)}, or give an FMU.")
    design = _DESIGNS[chemistry]
    soc = SOC_POINTS[1:-1]
    ocv_v = ocv_table_v(soc, design.cathode_v(rng, soc) - _anode_v(rng, design, soc))
    level = SOC_POINTS.clip(0, 1)
    size = log_uniform(rng, 0.3, 1.8)
    shape = 1 + log_uniform(rng, 0.4, 4) * np.exp(-level / log_uniform(rng, 0.05, 0.4)) + rng.uniform(0, 0.7) * level**4
    gains = size * np.array([0.055, 0.022, 0.024, design.diffusion_soc_per_c]) * np.exp(rng.normal(0, 0.35, 4))
    activations_k = np.array([3000, 2500, 3500, 4500]) * np.exp(rng.normal(0, 0.25, 4))
    if rng.random() < 0.2:  # Measured through cables and a holder, which the cold does not change.
        cables_v_per_c = rng.uniform(0.02, 0.15)
        activations_k[0] *= gains[0] / (gains[0] + cables_v_per_c)
        gains[0] += cables_v_per_c
    saturation_v = log_uniform(rng, design.least_saturation_v, 0.9)
    hysteresis_v = rng.uniform(design.least_hysteresis_v, 0.025)
    shape /= np.interp(0.5, SOC_POINTS, shape)
    values = [*gains.tolist(), *activations_k.tolist(), saturation_v, hysteresis_v]
    circuit = Circuit(SOC_POINTS, ocv_v, shape, *values)
    cutoff_v = float(np.clip(ocv_v[1] - 0.1, design.least_cutoff_v, 3.0))
    return CellProfile("simulated", chemistry, 1.0, 1.0, cutoff_v, design.full_v, circuit, "Simulated.")


def _anode_v(rng: np.random.Generator, design: _Design, soc: Array) -> Array:
    """Graphite's stages, its rise towards empty, and in some cells the long slope of silicon."""

    def stage(at: float, width: float) -> Array:
        return 1 / (1 + np.exp((soc - at) / width))

    silicon_v = max(rng.uniform(-0.2, 0.25), 0) * stage(rng.uniform(0.08, 0.15), 0.035) if design.silicon else 0.0
    return (
        _GRAPHITE_V
        + rng.uniform(0.03, 0.042) * stage(rng.uniform(*design.last_stage_soc), 0.025)
        + rng.uniform(0.06, 0.09) * stage(rng.uniform(0.15, 0.27), 0.05)
        + silicon_v
        + rng.uniform(0.15, 0.45) * design.empty_rise * np.exp(-soc / rng.uniform(0.025, 0.05))
        + rng.uniform(0.1, 0.6) * np.exp(-soc / 0.01)
    )


def random_cells(profile: CellProfile, rng: np.random.Generator, count: int, spread: Spread) -> EcmCells:
    circuit = profile.circuit
    level = TABLE_SOC.clip(0, 1)[:, None]
    curve_v = min(spread.curve_v, 0.005) if profile.traits.flat_ocv else spread.curve_v

    def factor(sigma: float, *rows: int) -> Array:
        return np.exp(rng.normal(0, sigma, (*rows, count)))

    def waves(terms: int, wave: np.ufunc) -> Array:
        order = np.arange(1, terms + 1)
        return wave(np.pi * level * order) @ (rng.normal(size=(terms, count)) / order[:, None] ** 1.3)

    wear = rng.uniform(0, 0.3, count) * (rng.random(count) < spread.worn_share)
    # Warping the charge axis changes the curve's shape but keeps its ends.
    warp = np.hypot(spread.curve_soc, 0.08 * wear) * waves(6, np.sin)
    warped = np.maximum.accumulate(TABLE_SOC[:, None] + warp, axis=0)
    hysteresis_v = circuit.hysteresis_v * factor(0.2 + 0.3 * spread.dynamics) * np.exp(0.25 * waves(3, np.cos))
    hysteresis_v *= 1 - rng.random(count) * level**20
    # A profile's curve comes from a discharge, so that is the branch on which cell and profile agree.
    ocv_v = circuit.ocv_at_v(warped) + hysteresis_v - circuit.hysteresis_v
    ocv_v += curve_v * (0.7 * waves(8, np.cos) + 0.7 * rng.normal(size=count))
    shape = circuit.shape_at(TABLE_SOC)[:, None] ** factor(0.5 * spread.dynamics)
    shape *= 1 + spread.dynamics * rng.exponential(1.0, count) * np.exp(-level / rng.uniform(0.03, 0.12, count))

    slowest = rng.uniform(0, 0.6, count)
    deep = rng.uniform(0, 0.6, count) * (0.5 + spread.dynamics / 2)
    slow_v_per_c = circuit.slow_v_per_c
    diffusion_soc_per_c = circuit.diffusion_soc_per_c
    gains: list[float | Array] = [
        circuit.ohmic_v_per_c,
        circuit.fast_v_per_c,
        slow_v_per_c,
        slow_v_per_c * slowest * spread.dynamics,
    ]
    gain_per_c = np.array(np.broadcast_arrays(*gains, diffusion_soc_per_c * (1 - deep / 2), diffusion_soc_per_c * deep))
    gain_per_c *= (
        factor(0.5 * spread.dynamics) * factor(0.4 * spread.dynamics, 6) * (1 + wear * rng.uniform(0, 4, count))
    )
    gain_per_c[OHMIC] *= factor(0.3 * spread.dynamics**2)
    gain_per_c[DIFFUSION:] *= factor(0.4 * spread.dynamics)
    tau_s = np.array([0.2, FAST_TAU_S, SLOW_TAU_S, 700, 0.7 * DIFFUSION_TAU_S, 1800])[:, None]
    activation_k = [circuit.ohmic_activation_k, circuit.fast_activation_k]
    activation_k += [circuit.slow_activation_k] * 2 + [circuit.diffusion_activation_k] * 2
    # Cables and holders add resistance that is no part of the cell, and so says nothing of its diffusion.
    contact_v_per_c = rng.exponential(0.06, count) * (rng.random(count) < 0.3) * spread.dynamics**2
    return EcmCells(
        ocv_v=ocv_v,
        hysteresis_v=hysteresis_v,
        resistance_shape=shape * np.exp(0.12 * spread.dynamics * waves(4, np.cos)),
        gain_per_c=gain_per_c,
        tau_s=tau_s * factor(0.25 + 0.3 * spread.dynamics, 6),
        activation_k=np.array(activation_k)[:, None]
        * factor(0.15 * spread.dynamics)
        * factor(0.2 * spread.dynamics, 6),
        contact_v_per_c=contact_v_per_c,
        saturation_v=circuit.saturation_v * factor(0.6 * spread.dynamics),
        charge_resistance_ratio=factor(0.04 + 0.08 * spread.dynamics),
        hysteresis_per_cycle=22 * factor(0.7),
        fading_share=rng.random(count) ** 2,
        entropy_v_per_k=rng.normal(0, 0.03, count) * curve_v + rng.normal(0, 1e-4, count),
        capacity=profile.slow_capacity_ah / profile.nominal_capacity_ah * factor(spread.capacity) * (1 - wear),
        heating_k_per_w_per_ah=rng.uniform(3, 35, count),
        thermal_tau_s=400 * factor(0.5),
        surface_share=rng.uniform(0.5, 1, count) * (rng.random(count) < 0.85),
    )


def side_by_side(groups: list[EcmCells]) -> EcmCells:
    return EcmCells(*(np.concatenate([getattr(g, part.name) for g in groups], axis=-1) for part in fields(EcmCells)))
