"""Simulated discharges of random cells that differ from the profile that the estimator is given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bms_hil.experiments.cycler import Sensor
from bms_hil.experiments.fleet import Fleet
from bms_hil.loads.duties import random_duty
from bms_hil.loads.generator import log_uniform
from bms_hil.plants.electrochemistry import ElectrochemicalCells
from bms_hil.plants.population import CHEMISTRY_KNOWN, CURVE_KNOWN, FITTED, random_cells, random_profile
from bms_hil.plants.thermal_ecm import ThermalEcm
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import EcmState
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.data.eod import Ending, as_generic, snapshots, with_cutoff
from bms_training.data.examples import Examples

_PER_DISCHARGE = 16
_FLEET = 16
_HEAVY_SHARE = 0.2  # Of the fleets: peaks trip a high cut-off with much of the charge left.
# Of the other fleets: logged as finely as the laboratory's drives. Those follow a power, and the network must not
# learn that every finely logged load does.
_FINE_SHARE = 0.35


@dataclass
class _Electrochemical(ElectrochemicalCells):
    """Takes C-rates."""

    def step(self, current_a: float | Array, dt_s: float) -> Array:
        parts = math.ceil(dt_s / 40)
        return [ElectrochemicalCells.step(self, 2.1 * current_a, dt_s / parts) for _ in range(parts)][-1]


def simulated_snapshots(cells: dict[str, Cell], rng: np.random.Generator) -> Iterator[Examples]:
    """Endless."""
    while True:
        heavy = rng.random() < _HEAVY_SHARE
        cell, plant = _fleet(cells, heavy, rng)
        profile = cell.profile
        flat_ocv = profile.traits.flat_ocv
        cutoff_v = profile.cutoff_v + np.maximum(rng.uniform(-0.5, 0.8 if flat_ocv else 0.55, _FLEET), 0)
        cutoff_v -= rng.uniform(0, 0.2, _FLEET) * (rng.random(_FLEET) < 0.15)
        if heavy or isinstance(plant, _Electrochemical):
            cutoff_v = rng.uniform(2.9, 3.3, _FLEET) - 0.45 * flat_ocv
        fleet = Fleet(plant, _FLEET)
        endings = _use(fleet, plant, cell, cutoff_v, heavy, rng)
        for log, own, own_v in zip(fleet.logs(), endings, cutoff_v, strict=True):
            run = _sensed(log, profile.nominal_capacity_ah, rng)
            yield from snapshots(with_cutoff(cell, own_v), run, own, _PER_DISCHARGE, rng)


def _fleet(cells: dict[str, Cell], heavy: bool, rng: np.random.Generator) -> tuple[Cell, ThermalEcm | _Electrochemical]:
    if rng.random() < (0.35 if heavy else 0.07):
        own = cells["nasa-18650"]
        cell = own if rng.random() < 0.3 else as_generic(own, "lco" if rng.random() < 0.7 else "nmc", cells)
        return cell, _Electrochemical(rng.uniform(4500, 8500, _FLEET), rng.uniform(0.02, 0.3, _FLEET))
    own, knowledge = list(cells.values())[rng.integers(len(cells))], rng.random()
    cell, true, spread = own, own.profile, FITTED
    if knowledge > 0.5:
        cell, spread = as_generic(own, true.chemistry, cells), CHEMISTRY_KNOWN
        if rng.random() < 0.4:
            true, spread = random_profile(rng, true.chemistry), CURVE_KNOWN
    if knowledge > 0.85:
        circuit = replace(cell.profile.circuit, ocv_v=true.circuit.ocv_v)
        slow_ah = cell.profile.nominal_capacity_ah * true.slow_capacity_ah / true.nominal_capacity_ah
        profile = replace(cell.profile, circuit=circuit, slow_capacity_ah=slow_ah, ocv_measured=True)
        cell, spread = replace(cell, profile=profile), CURVE_KNOWN
    made = random_cells(true, rng, _FLEET, spread)
    wear = rng.uniform(0, 0.5, _FLEET) * (rng.random(_FLEET) < 0.12)
    made = replace(made, capacity=made.capacity * (1 - wear), gain_per_c=made.gain_per_c * (1 + 3 * wear))
    soc = np.where(rng.random(_FLEET) < 0.7, 1.0, rng.uniform(0.35, 1, _FLEET))
    return cell, ThermalEcm(made, soc, rng.uniform(-20, 45) if rng.random() < 0.3 else rng.uniform(15, 35))


def _use(
    fleet: Fleet,
    plant: ThermalEcm | _Electrochemical,
    cell: Cell,
    cutoff_v: Array,
    heavy: bool,
    rng: np.random.Generator,
) -> list[list[Ending]]:
    """A few cycles, mostly of one duty, as most packs have."""
    profile = cell.profile
    v_per_c = (
        0.45
        if isinstance(plant, _Electrochemical)
        else -profile.circuit.parts_v(0.5, EcmState.under(1, 1), float(plant.ambient_c))[1]
    )
    highest_c_rate = float(np.clip(0.4 / v_per_c, 0.8, 4.5))
    pace_c_rate = rng.uniform(0.3, highest_c_rate) if rng.random() < 0.7 else log_uniform(rng, 0.015, 0.5)
    pace_c_rate = highest_c_rate * rng.uniform(0.7, 1.5) if heavy else pace_c_rate
    length_s = 3600 / pace_c_rate
    fine = not heavy and pace_c_rate > 0.3 and rng.random() < _FINE_SHARE
    samples = log_uniform(rng, 600, 1200) if fine else log_uniform(rng, 80, 260)
    dt_s = float(np.clip(length_s / samples, 2, 400 if pace_c_rate < 0.06 else 100))
    time_s = dt_s * np.arange(1, 3 * length_s / dt_s)
    duties = [random_duty(rng, length_s, heavy or fine) for _ in range(_FLEET)]
    mean_c_rate, fickle = pace_c_rate * np.exp(rng.normal(0, 0.2, _FLEET)), np.exp(rng.uniform(-7, -4, _FLEET))
    power_at_v = np.where(rng.random(_FLEET) < (0.2 if heavy else 0.35), profile.full_v * 0.87, np.nan)
    logged, partial = rng.random() < 0.7, rng.random(_FLEET) < 0.2
    endings: list[list[Ending]] = [[] for _ in range(_FLEET)]
    for cycle in range(
        int(rng.choice([2, 4, 7] if heavy else [1, 1, 2] if fine else [1] * 12 + [2, 2, 2, 3, 3, 4, 5, 10]))
    ):
        if cycle:
            most = np.where(partial & (rng.random(_FLEET) < 0.6), rng.uniform(0.2, 0.9, _FLEET), np.inf)
            fleet.charge(rng.uniform(0.6, 1.2, _FLEET), profile.full_v, most, logged)
            _age(plant, np.exp(fickle * (rng.standard_t(3, _FLEET).clip(-6, 6) - 0.4)), rng)
            for other in np.flatnonzero(rng.random(_FLEET) < 0.12):
                duties[other] = random_duty(rng, length_s)
                mean_c_rate[other] = pace_c_rate * math.exp(rng.normal(0, 0.35))
        fleet.rest(rng.uniform(60, 900), 4)
        fleet.rest(2 * min(dt_s, 10), 2)
        load_c_rate = np.array([duty(time_s) for duty in duties]).T * mean_c_rate
        start_s, first = fleet.time_s[-1], len(fleet.time_s)
        most = np.where(partial & (rng.random(_FLEET) < 0.5), rng.uniform(0.2, 0.7, _FLEET), 1.3)
        for at, steps in enumerate(fleet.discharge(load_c_rate, dt_s, cutoff_v, power_at_v, most)):
            if steps > 8 and load_c_rate[:, at].max() > 0:
                # The plan is the load as it was drawn up beforehand, so nothing in it marks the end.
                plan_s = np.r_[-1e6, start_s + time_s - dt_s]
                plan_a = np.r_[0, -load_c_rate[:, at]] * profile.nominal_capacity_ah
                as_power = np.isfinite(power_at_v[at])
                plan = (
                    LoadPlan(plan_s, power_w=plan_a * power_at_v[at])
                    if as_power
                    else LoadPlan(plan_s, current_a=plan_a)
                )
                endings[at].append(
                    Ending(start_s, fleet.crossing_s(at, first + steps - 1, cutoff_v[at]), cutoff_v[at], plan)
                )
        fleet.rest(rng.uniform(60, 600), 4)
    return endings


def _age(plant: ThermalEcm | _Electrochemical, kept: Array, rng: np.random.Generator) -> None:
    growth = kept ** -rng.normal(1.5, 1.5, len(kept))
    if isinstance(plant, ThermalEcm):
        plant.cells = replace(
            plant.cells, capacity=plant.cells.capacity * kept, gain_per_c=plant.cells.gain_per_c * growth
        )
    else:
        plant.mobile_charge_a_s, plant.resistance_ohm = plant.mobile_charge_a_s * kept, plant.resistance_ohm * growth


def _sensed(log: Array, nominal_ah: float, rng: np.random.Generator) -> Run:
    time_s, voltage_v, c_rate, temperature_c = log.T
    sensor = Sensor.random(rng) if rng.random() < 0.6 else Sensor(noise_c_rate=0.0005)
    noise = rng.standard_normal((2, len(log)))
    read_c_rate = c_rate * sensor.gain + sensor.offset_c_rate / 2 + sensor.noise_c_rate * noise[0]
    unknown = np.full(len(log), np.nan)
    temperature_c = unknown if rng.random() < 0.15 else temperature_c
    return Run(time_s, voltage_v + sensor.noise_v * noise[1], read_c_rate * nominal_ah, temperature_c, unknown)
