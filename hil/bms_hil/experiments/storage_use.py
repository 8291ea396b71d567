"""Weeks of a home battery that is never full or empty, which is where counting drifts and LFP's voltage is mute."""

from collections.abc import Iterator

import numpy as np

from bms_bridge import Sample
from bms_hil.experiments.cycler import Sensor
from bms_hil.experiments.recording import record
from bms_hil.loads.generator import step
from bms_hil.plants.population import FITTED, Spread, random_cells
from bms_hil.plants.thermal_ecm import ThermalEcm
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array

STEP_S = 60.0
LOWEST_SOC = 0.3
HIGHEST_SOC = 0.9
_DAY_STEPS = round(86_400 / STEP_S)


def home_storage(
    profile: CellProfile,
    days: int,
    sensor: Sensor,
    rng: np.random.Generator,
    standby_c_rate: float = 0.0,
    spread: Spread = FITTED,
) -> Iterator[tuple[Sample, float]]:
    """Samples with the true SoC, from a cell that is not the profile. `standby_c_rate` is a load that is never off."""
    cells = random_cells(profile, rng, 1, spread)
    plant = ThermalEcm(cells, np.full(1, HIGHEST_SOC), np.full(1, 20.0))
    for day in range(days):
        plant.ambient_c = np.full(1, rng.uniform(14, 28))
        load_c_rate = _day(rng, np.asarray(plant.soc).item(), float(cells.capacity[0]), standby_c_rate)
        truth = record(plant, load_c_rate[:, None], STEP_S, profile.cutoff_v, profile.full_v)
        read_c_rate = (
            truth.c_rate[:, 0] * sensor.gain + sensor.offset_c_rate + rng.normal(0, sensor.noise_c_rate, _DAY_STEPS)
        )
        read_v = truth.voltage_v[:, 0] + rng.normal(0, sensor.noise_v, _DAY_STEPS)
        time_s = STEP_S * (day * _DAY_STEPS + np.arange(_DAY_STEPS))
        columns = (time_s, read_v, read_c_rate * profile.nominal_capacity_ah, truth.temperature_c[:, 0])
        yield from zip(map(Sample, *(column.tolist() for column in columns)), truth.soc[:, 0].tolist(), strict=True)


def _day(rng: np.random.Generator, soc: float, capacity: float, standby_c_rate: float) -> Array:
    """From late afternoon: a rest, the evening's loads, a rest, the sun, and a rest."""
    load_c_rate = np.full(_DAY_STEPS, -standby_c_rate)
    evening = int(rng.uniform(5, 9) * _DAY_STEPS / 24)
    sun = int(rng.uniform(5, 8) * _DAY_STEPS / 24)
    shapes = (
        np.abs(step(rng, STEP_S / 6 * np.arange(evening))) + 0.2,
        np.sin(np.linspace(0, np.pi, sun)) * np.repeat(rng.uniform(0.4, 1, sun), 15)[:sun],
    )
    ends = (rng.uniform(LOWEST_SOC, 0.45), rng.uniform(0.7, HIGHEST_SOC))
    for start, shape, end_soc in zip((_DAY_STEPS // 24, _DAY_STEPS * 15 // 24), shapes, ends, strict=True):
        stop = start + len(shape)
        missing = (end_soc - soc) * capacity * 3600 / STEP_S - load_c_rate[:stop].sum()
        load_c_rate[start:stop] += missing * shape / shape.sum()
    return load_c_rate
