"""A year of a commuter's cell: a week is simulated, and as it ends where it began, is then repeated."""

from collections.abc import Iterator

import numpy as np

from bms_bridge import Sample
from bms_hil.experiments.recording import record
from bms_hil.loads.generator import drive_slices
from bms_hil.plants.ecm import EcmPlant
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array

WEEK_S = 7 * 86_400.0
_IDLE_STEP_S = 100.0
_OFFSET_C_RATE = 0.003


def commuting_week(profile: CellProfile, drive_step_s: float, rng: np.random.Generator) -> Array:
    """Rows of time, voltage, current, temperature and true SoC. It is driven daily, and charged every other night."""
    plant = EcmPlant(profile, capacity_ratio=0.95, resistance_ratio=1.15)
    parts = []
    time_s = 0.0
    for day in range(7):
        plant.ambient_c = rng.uniform(10, 30)
        drive = 0.5 * drive_slices(rng, np.arange(1, 2400 / drive_step_s + 1) * drive_step_s).clip(-5, 1)
        charge = np.full(432, 0.5 if day % 2 or day == 6 else 0.0) * (np.arange(432) < 130)
        phases = ((np.zeros(120), _IDLE_STEP_S), (drive, drive_step_s), (np.zeros(288), _IDLE_STEP_S))
        for load_c_rate, dt_s in (*phases, (charge, _IDLE_STEP_S)):
            true = record(plant, load_c_rate, dt_s, profile.cutoff_v, profile.full_v)
            count = len(load_c_rate)
            current_a = (true.c_rate + rng.normal(_OFFSET_C_RATE, 0.001, count)) * profile.nominal_capacity_ah
            voltage_v = true.voltage_v + rng.normal(0, 0.001, count)
            parts.append([time_s + dt_s * np.arange(1, count + 1), voltage_v, current_a, true.temperature_c, true.soc])
            time_s += count * dt_s
    return np.hstack(parts).T.round(4)


def repeated(week: Array, weeks: int) -> Iterator[Sample]:
    rows = week[:, :4].tolist()
    return (Sample(time_s + at * WEEK_S, *rest) for at in range(weeks) for time_s, *rest in rows)
