"""Drawing the cells of a pack in service."""

import math
from dataclasses import replace

import numpy as np

from bms_hil.experiments.service_choices import ServiceChoices
from bms_hil.plants.population import Spread, random_cells, random_profile
from bms_hil.plants.series import SeriesPack
from bms_hil.plants.thermal_ecm import DIFFUSION
from bms_runtime.cell.profile import CellProfile


def random_pack(rng: np.random.Generator, chemistry: str, choices: ServiceChoices) -> tuple[SeriesPack, float]:
    """A worn string of a random type of cell, and that type's cut-off voltage."""
    profile = _continued(random_profile(rng, chemistry))
    # The type is random already, so the cell need not stray far from it. Wear bends its curve.
    spread = Spread(math.hypot(0.006, 0.08 * choices.wear), 0.002, 0.4, 0.012, 0.0)
    cell = random_cells(profile, rng, 1, spread)
    # The population reaches to small cells on laboratory leads, which no pack is built from.
    gain_per_c = cell.gain_per_c.copy()
    gain_per_c[:DIFFUSION] *= choices.resistance_v_per_c / gain_per_c[:DIFFUSION].sum()
    # Its ripples can also make a branch of the hysteresis fall, which would show in a slow charge on a plateau.
    charging_v = np.maximum.accumulate(cell.ocv_v + cell.hysteresis_v)
    discharging_v = np.maximum.accumulate(cell.ocv_v - cell.hysteresis_v)
    cell = replace(
        cell,
        ocv_v=(charging_v + discharging_v) / 2,
        hysteresis_v=(charging_v - discharging_v) / 2,
        capacity=cell.capacity * (1 - choices.wear),
        gain_per_c=gain_per_c * (1 + choices.wear * rng.uniform(0, 3)),
        contact_v_per_c=np.zeros(1),
        # A pack sheds heat far more slowly than a cell in open air.
        heating_k_per_w_per_ah=rng.uniform(50, 250, 1),
        thermal_tau_s=rng.uniform(3000, 10_000, 1),
        surface_share=rng.uniform(0.7, 1, 1),
    )
    capacity, resistance, balance = rng.standard_normal((3, choices.distinct_cells))[:, : choices.series]
    failing = np.arange(len(capacity)) + 1 == choices.failing_cell
    pack = SeriesPack(
        cell,
        capacity_ratio=np.exp(choices.capacity_spread * capacity) * choices.failing_capacity_ratio**failing,
        resistance_ratio=np.exp(choices.resistance_spread * resistance) * choices.failing_resistance_ratio**failing,
        top_soc=1 + choices.imbalance_soc * (balance - balance.max()),
        leak_per_day=choices.leak_per_day * failing,
    )
    return pack, profile.cutoff_v


def _continued(profile: CellProfile) -> CellProfile:
    """Past full a profile's curve is a steep wall, for the filter's sake. A layered oxide's goes on as it was going."""
    if profile.traits.flat_ocv:
        return profile
    circuit = profile.circuit
    slope_v = (circuit.ocv_at_v(1.0) - circuit.ocv_at_v(0.95)) / 0.05
    ocv_v = circuit.ocv_v.copy()
    ocv_v[-1] = ocv_v[-2] + max(slope_v, 1.0) * (circuit.soc[-1] - circuit.soc[-2])
    return replace(profile, circuit=replace(circuit, ocv_v=ocv_v))
