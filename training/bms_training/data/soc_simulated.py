"""Simulated cells for the state-of-charge network: thousands of every kind, or the kin of one profile."""

from dataclasses import replace

import numpy as np

from bms_hil.experiments.recording import Recording, record
from bms_hil.loads.generator import Limits, log_uniform, random_use
from bms_hil.plants.population import (
    CHEMISTRY_KNOWN,
    CURVE_KNOWN,
    FITTED,
    Spread,
    random_cells,
    random_profile,
    side_by_side,
)
from bms_hil.plants.thermal_ecm import DIFFUSION, ThermalEcm
from bms_runtime.cell.ecm import coldness
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array
from bms_training.data.examples import Examples, join
from bms_training.data.soc import joined_late, through_sensors, windows

AMBIENT_C = (-25.0, 50.0)
WINDOWS_PER_CELL = 10
_TYPES, _CELLS_PER_TYPE = 8, 64
# The sampling interval and the steps of each batch in turn. Light loads are slow, so are logged slowly.
_CLOCKS = ((2.0, 3000), (10.0, 1200), (1.0, 4500), (5.0, 1800), (60.0, 500), (2.0, 3000), (30.0, 500), (4.0, 2000))
_CHEMISTRY_SHARES = {"nmc": 0.37, "nca": 0.18, "lco": 0.15, "lfp": 0.3}  # Of the simulated types of cell.


def population_examples(count: int, length: int, rng: np.random.Generator) -> Examples:
    """Each type's profile knows its cells' chemistry alone, their curve too, or all that a fit finds."""
    parts: list[Examples] = []
    per_type = min(max(count // (WINDOWS_PER_CELL * _TYPES * len(_CLOCKS)), 1), _CELLS_PER_TYPE)
    while len(parts) * per_type * _TYPES * WINDOWS_PER_CELL < count:
        types = [_random_type(rng) for _ in range(_TYPES)]
        part = _examples(types, per_type, _CLOCKS[len(parts) % len(_CLOCKS)], length, rng)
        # Or the cells of which least can be known would rule the loss.
        scale = [(0.5 if p.traits.flat_ocv else 1) * (0.5 if s is CHEMISTRY_KNOWN else 1) for p, s in types]
        part["weight"] *= np.repeat(scale, per_type * WINDOWS_PER_CELL).astype(np.float32)[:, None]
        parts.append(part)
    return join(*parts)


def kin_examples(profile: CellProfile, count: int, length: int, rng: np.random.Generator) -> Examples:
    """Charges, steady loads, temperatures and wear that a cell's own logs may lack."""
    clocks = ((4.0, 1500), (10.0, 1000), (30.0, 500), (60.0, 400))[: 1 + count // 500]
    cells = max(count // (WINDOWS_PER_CELL * len(clocks)), 1)
    return join(*(_examples([(profile, FITTED)], cells, clock, length, rng) for clock in clocks))


def _random_type(rng: np.random.Generator) -> tuple[CellProfile, Spread]:
    profile = random_profile(rng, str(rng.choice(list(_CHEMISTRY_SHARES), p=list(_CHEMISTRY_SHARES.values()))))
    spread = (CHEMISTRY_KNOWN, CURVE_KNOWN, FITTED)[rng.choice(3, p=[0.3, 0.4, 0.3])]
    return replace(profile, fitted=spread is FITTED, ocv_measured=spread is CURVE_KNOWN), spread


def _examples(
    types: list[tuple[CellProfile, Spread]], each: int, clock: tuple[float, int], length: int, rng: np.random.Generator
) -> Examples:
    logged = through_sensors(joined_late(simulate(types, each, *clock, rng), clock[1], rng), rng)
    return windows([profile for profile, _ in types], logged, length, WINDOWS_PER_CELL, rng)


def simulate(
    types: list[tuple[CellProfile, Spread]], each: int, dt_s: float, steps: int, rng: np.random.Generator
) -> Recording:
    """`each` cells of every type, under random use at a random temperature."""
    cells, count = side_by_side([random_cells(p, rng, each, spread) for p, spread in types]), each * len(types)
    ambient_c = np.where(rng.random(count) < 0.5, rng.uniform(*AMBIENT_C, count), rng.uniform(0, 42, count))
    full = rng.random(count) < 0.45
    soc = np.where(full, 1.0, rng.uniform(0.03, 1, count))
    plant = ThermalEcm(cells, soc, ambient_c, np.where(full, 1.0, rng.uniform(-1.5, 1.5, count).clip(-1, 1)))
    gain_per_c = cells.gain_per_c * np.exp(cells.activation_k * coldness(ambient_c + 5))
    # Nobody drives a cell so hard that half its voltage, or its charge, is out of reach.
    v_per_c, lag_per_c = gain_per_c[:DIFFUSION].sum(axis=0) + cells.contact_v_per_c, gain_per_c[DIFFUSION:].sum(axis=0)
    hardest_c_rate = np.minimum(np.minimum(0.45 / v_per_c, 0.3 / lag_per_c), 3.5)
    load_c_rate = np.array(
        [_use(rng, dt_s, steps, *cell) for cell in zip(soc, hardest_c_rate, cells.capacity, strict=True)]
    )
    cutoff_v, full_v = np.repeat([(p.cutoff_v, p.full_v) for p, _ in types], each, axis=0).T
    return record(plant, np.ascontiguousarray(load_c_rate.T), dt_s, cutoff_v, full_v)


def _use(
    rng: np.random.Generator, dt_s: float, steps: int, soc: float, hardest_c_rate: float, capacity: float
) -> Array:
    lightest_c_rate = 0.35 * 3600 / (steps * dt_s)
    mean_c_rate = min(log_uniform(rng, lightest_c_rate, 10 * lightest_c_rate), hardest_c_rate * rng.uniform(0.5, 1))
    # Past full, so that a charge goes on into its constant-voltage tail.
    limits = Limits(min(mean_c_rate * rng.uniform(3, 10), 14), min(rng.uniform(0.7, 3) * hardest_c_rate, 6), 0.0, 1.08)
    return capacity * random_use(rng, steps, dt_s, soc, mean_c_rate, limits)
