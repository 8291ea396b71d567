"""Logs of a simulated cell under the load generator, with the true SoC, in the form that `fit` reads."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import trange

from bms_bridge import InputError
from bms_hil.experiments.recording import Plant, Recording, record
from bms_hil.loads.generator import Limits, log_uniform, random_use
from bms_hil.plants.population import FITTED, random_cells, random_profile
from bms_hil.plants.thermal_ecm import ThermalEcm
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.storage import write_atomically

# Opens a full cell at an ambient temperature.
OpenPlant = Callable[[float], AbstractContextManager[Plant]]
_SLOW_C_RATE, _SLOW_STEP_S, _SLOW_STEPS = 0.05, 30.0, 3600
_STEP_S, _STEPS, _REST_STEPS = 2.0, 5400, 5


def random_ecm(chemistry: str, seed: int) -> OpenPlant:
    rng = np.random.default_rng(seed)
    cells = random_cells(random_profile(rng, chemistry), rng, 1, replace(FITTED, worn_share=0.0))
    return lambda ambient_c: nullcontext(ThermalEcm(cells, np.ones(1), np.full(1, ambient_c)))


def write_logs(open_plant: OpenPlant, profile: CellProfile, out: Path, runs: int, seed: int) -> list[Path]:
    """A slow discharge, then `runs` of random use at 0 to 40 degC. Each begins full and at rest."""
    if out.exists() and any(out.iterdir()):
        raise InputError(f"{out} is not empty. Choose a new or empty folder for --out.")
    rng, paths = np.random.default_rng(seed), []
    for number in trange(runs + 1, desc="simulate", mininterval=2):
        load_c_rate, dt_s, ambient_c = np.full(_SLOW_STEPS, -_SLOW_C_RATE), _SLOW_STEP_S, ROOM_C
        if number:
            load_c_rate = random_use(rng, _STEPS, _STEP_S, 1.0, log_uniform(rng, 0.4, 1.2), Limits(4.0, 1.5))
            dt_s, ambient_c = _STEP_S, rng.uniform(0, 40)
        load_c_rate = np.r_[np.zeros(_REST_STEPS), load_c_rate]
        with open_plant(ambient_c) as plant:
            recording = record(
                plant, load_c_rate.reshape(-1, *np.shape(plant.soc)), dt_s, profile.cutoff_v, profile.full_v
            )
        out.mkdir(parents=True, exist_ok=True)
        paths.append(out / (f"use-{number:03d}.bdf.csv" if number else "slow-discharge.bdf.csv"))
        write_atomically(paths[-1], _table(recording, profile).to_csv(index=False, float_format="%.7g").encode())
    return paths


def _table(recording: Recording, profile: CellProfile) -> pd.DataFrame:
    columns = {
        "Test Time / s": recording.dt_s * np.arange(len(recording.soc)),
        "Voltage / V": recording.voltage_v,
        "Current / A": recording.c_rate * profile.nominal_capacity_ah,
        "Surface Temperature / degC": recording.temperature_c,
        "Reference SoC / 1": recording.soc.clip(0, 1),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
