"""The thesis's synthetic data: random loads through one cell's FMU, at random temperatures and states of charge."""

from pathlib import Path

import msgspec
import numpy as np

from bms_hil.experiments.recording import Recording, record
from bms_hil.loads.generator import Limits, log_uniform, random_use
from bms_hil.plants.fmu import FmuMap, open_fmu
from bms_runtime.cell.profile import CellProfile
from bms_training.data.examples import Examples, join
from bms_training.data.soc import joined_late, raw_windows, through_sensors

FMU_AMBIENT_C = (-20.0, 45.0)
_CLOCKS = ((5.0, 1600), (10.0, 900), (5.0, 1600), (30.0, 500), (60.0, 400))  # Each batch's interval and steps.
_LOGS_PER_BATCH = 24
_WINDOWS_PER_LOG = 60
_WEAR = {"capacity_ratio": 0.03, "resistance_ratio": 0.25}  # Sigmas of logs, where the map has these start values.


def fmu_examples(
    fmu: Path, names: FmuMap, profile: CellProfile, count: int, length: int, rng: np.random.Generator
) -> Examples:
    logs = min(-(-count // _WINDOWS_PER_LOG), _LOGS_PER_BATCH)
    parts = []
    for batch in range(-(-count // (logs * _WINDOWS_PER_LOG))):
        dt_s, steps = _CLOCKS[batch % len(_CLOCKS)]
        each = [_log(fmu, names, profile, dt_s, steps, rng) for _ in range(logs)]
        columns = np.array([(one.voltage_v, one.c_rate, one.temperature_c, one.soc) for one in each])
        logged = through_sensors(joined_late(Recording(dt_s, *columns.transpose(1, 2, 0)), steps, rng), rng)
        parts.append(raw_windows([profile], logged, length, _WINDOWS_PER_LOG, rng))
    return join(*parts)


def _log(
    fmu: Path, names: FmuMap, profile: CellProfile, dt_s: float, steps: int, rng: np.random.Generator
) -> Recording:
    worn = {name: rng.lognormal(0, sigma) for name, sigma in _WEAR.items() if name in names.start_values}
    names = msgspec.structs.replace(names, start_values=names.start_values | worn)
    soc = 1.0 if rng.random() < 0.45 else rng.uniform(0.05, 1)
    ambient_c = rng.uniform(*FMU_AMBIENT_C)
    lightest_c_rate = 0.5 * 3600 / (steps * dt_s)
    mean_c_rate = log_uniform(rng, lightest_c_rate, 6 * lightest_c_rate)
    limits = Limits(min(6 * mean_c_rate, 8.0), min(3 * mean_c_rate, 3.0), 0.0, 1.05)
    with open_fmu(fmu, names, profile.nominal_capacity_ah, soc, ambient_c) as plant:
        load_c_rate = random_use(rng, steps, dt_s, plant.soc, mean_c_rate, limits)
        return record(plant, load_c_rate, dt_s, profile.cutoff_v, profile.full_v)
