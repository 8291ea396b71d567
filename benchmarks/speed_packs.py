"""A thousand packs at 1 Hz, in a process of their own. Each is on a drive, with 30 cycles behind it."""

import subprocess
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from bms_hil.experiments.cycler import Cycler, Sensor
from bms_hil.loads.profiles import drive
from bms_hil.plants.ecm import EcmPlant, sibling
from bms_runtime import Cell, Estimator, Sample, load_cell, step_all
from common import Figure, memory_mb

CELL = "samsung-30t"
PACKS = 1000
APART_S = 3
_CYCLES = 30
_SECONDS = 480


def worn_pack(estimator: Estimator, series: int) -> list[Sample]:
    """Take it through its cycles, and return a drive that follows them."""
    rng = np.random.default_rng(0)
    profile = load_cell(CELL).profile
    cycler = Cycler(EcmPlant(sibling(profile, rng, 0.3)), Sensor(offset_c_rate=0.003), rng)
    for _ in range(_CYCLES):
        for sample in [*cycler.discharge(drive(rng, 0.8, 20, 900), 20, profile.cutoff_v), *cycler.charge(1.0, 20)]:
            estimator.step(sample._replace(voltage_v=series * sample.voltage_v))
    samples = islice(cycler.discharge(drive(rng, 0.8, 1, 900), 1, profile.cutoff_v), PACKS * APART_S + 2 * _SECONDS)
    return [sample._replace(voltage_v=series * sample.voltage_v) for sample in samples]


def _packs(cell: Cell) -> tuple[list[Estimator], list[Sample]]:
    """They join one drive a few seconds apart, so their filters and forecasts fall due at different times."""
    first = Estimator(cell)
    samples = worn_pack(first, 1)
    estimators = [Estimator(cell) for _ in range(PACKS)]
    for at, estimator in enumerate(estimators):
        for sample in samples[at * APART_S : (at + 1) * APART_S]:
            first.step(sample)
        estimator.restore_state(first.dump_state())
    return estimators, samples


def _measure() -> tuple[float, float]:
    """The share of a core, and the most memory."""
    estimators, samples = _packs(load_cell(CELL))
    step_all(estimators, samples[APART_S::APART_S][:PACKS])  # Each forecasts its life once after a restore.
    started_s = time.process_time()
    for second in range(1, _SECONDS + 1):
        estimates = step_all(estimators, samples[APART_S + second :: APART_S][:PACKS])
        assert all(estimate.soc and estimate.rul_lo_cycles for estimate in estimates)
    return (time.process_time() - started_s) / _SECONDS, memory_mb("self", "VmHWM")


def figures(python: str) -> Iterator[Figure]:
    share, most_mb = map(float, subprocess.check_output([python, __file__]).split())
    yield "1,000 packs at 1 Hz through `step_all`", f"{100 * share:.0f} % of a core, {most_mb:.0f} MB", "50 %, 400 MB"


if __name__ == "__main__":
    print(*_measure())
