"""Simulated discharges of random cells that differ from the profile that the tracker is given."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bms_bridge import Sample
from bms_hil.cycler import Cycler, Sensor
from bms_hil.loads import random_load
from bms_hil.plant import EcmPlant, sibling
from bms_runtime.cell import Cell
from bms_runtime.profile import CellProfile
from bms_training.data.corpus import Run
from bms_training.data.eod import as_generic, snapshots, with_cutoff
from bms_training.data.examples import Examples

_PER_DISCHARGE = 12
_STEPS_PER_DISCHARGE = 160


def simulated_snapshots(cells: dict[str, Cell], rng: np.random.Generator) -> Iterator[Examples]:
    """Endless."""
    while True:
        own = list(cells.values())[rng.integers(len(cells))]
        known, chemistry = rng.random() < 0.65, own.profile.chemistry
        cell = own if known else as_generic(own, chemistry, cells)
        if rng.random() < 0.15:
            cell = replace(cell, networks={})
        raised_v = max(rng.uniform(-0.3, 0.9 if chemistry == "lfp" else 0.55), 0)
        cutoff_v = cell.profile.cutoff_v + raised_v - rng.uniform(0, 0.2) * (rng.random() < 0.2)
        samples = _use(_plant(sibling(own.profile, rng, 0.4 if known else 1.0), rng), cutoff_v, rng)
        run = Run(*np.array([(*sample, np.nan) for sample in samples]).T)
        if rng.random() < 0.15:
            run = replace(run, temperature_c=run.temperature_c + np.nan)
        yield from snapshots(with_cutoff(cell, cutoff_v), run, _PER_DISCHARGE, rng)


def _plant(profile: CellProfile, rng: np.random.Generator) -> EcmPlant:
    wear = rng.uniform(0, 0.4) * (rng.random() < 0.35)
    return EcmPlant(
        profile,
        ambient_c=rng.uniform(-20, 45) if rng.random() < 0.35 else rng.uniform(15, 35),
        soc=1.0 if rng.random() < 0.6 else rng.uniform(0.3, 1),
        capacity_ratio=rng.normal(1, 0.015) - wear,
        resistance_ratio=1 + wear * rng.uniform(0, 4),
        heating_k_per_w_per_ah=rng.uniform(3, 30),
    )


def _use(plant: EcmPlant, cutoff_v: float, rng: np.random.Generator) -> Iterator[Sample]:
    """A few cycles, mostly of one duty, as most packs have."""
    cycler = Cycler(plant, Sensor.random(rng), rng)
    highest_c = float(np.clip(0.35 / plant.profile.circuit.pulse_v_per_c, 2, 5))
    for cycle in range(int(rng.choice([1, 2, 3, 5]))):
        if cycle == 0 or rng.random() < 0.25:
            duty_seed = int(rng.integers(2**32))
            mean_c = rng.uniform(0.3, highest_c) if rng.random() < 0.5 else np.exp(rng.uniform(-3.2, 0))
            dt_s = float(np.clip(3600 / mean_c / _STEPS_PER_DISCHARGE * rng.uniform(0.4, 1.2), 2, 60))
        if cycle:
            yield from cycler.charge(rng.uniform(0.5, 1.2), 60, 1.0 if rng.random() < 0.75 else rng.uniform(0.6, 1))
            plant.capacity_ratio *= rng.normal(0.998, 0.004)
        yield from cycler.rest(rng.uniform(30, 600), 60)
        load = random_load(np.random.default_rng(duty_seed), mean_c * rng.normal(1, 0.02), dt_s)
        yield from cycler.discharge(load, dt_s, cutoff_v - 0.01)
        yield from cycler.rest(rng.uniform(30, 600), 60)
