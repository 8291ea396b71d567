"""The C export's gate: the compiled estimator beside Python's, on a simulated pack with a poor sensor."""

import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_bridge import Sample
from bms_export.c_target import program
from bms_hil.experiments.recording import record
from bms_hil.loads.generator import drive_slices
from bms_hil.plants.ecm import EcmPlant
from bms_runtime import Cell, Estimator, status
from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals.live import Signals, Step
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.soc.live import LiveSoc
from bms_runtime.util.arrays import Array

_STEP_S = 4.0
_BAND = ("soc", "soc_lo", "soc_hi")


class _EkfLeads(LiveSoc):
    """The C has no learner, so here it never learns or leads."""

    def learn(self, cell: LearnedCell, signals: Signals, step: Step, bms_soc: float | None) -> bool:
        return False

    def _hand_over(self, profile: CellProfile) -> None:
        pass


class Difference(NamedTuple):
    """Of the C from Python. SoC is in points, over the estimate and both edges of its band."""

    mean_points: float
    worst_points: float
    flagged_otherwise: int  # Samples that only one of the two left out, or for another reason.


def without_learner(cell: Cell) -> Estimator:
    """Python's estimator with the parts that the C has."""
    estimator = Estimator(cell)
    parts = {field.name: getattr(estimator.pipeline.soc, field.name) for field in fields(LiveSoc)}
    estimator.pipeline.soc = _EkfLeads(**parts | {"learner_leads": False})
    return estimator


def difference(folder: Path, estimator: Estimator, samples: list[Sample]) -> Difference:
    """`folder` has been built. A SoC that only one of the two knows is 100 points off."""
    theirs = [estimator.step(sample) for sample in samples]
    ours = program.replay(folder, samples)
    wanted = np.array([[getattr(now, name) for now in theirs] for name in _BAND], float)
    got = np.array([ours[name] for name in _BAND])
    points = 100 * np.where(np.isnan(wanted) & np.isnan(got), 0.0, np.nan_to_num(np.abs(got - wanted), nan=1.0))
    flags = zip(theirs, ours["status"].astype(int).tolist(), strict=True)
    others = sum(_reasons(now.status.split("; ")) != _reasons(status.in_firmware(bits)) for now, bits in flags)
    return Difference(float(points.mean()), float(points.max()), others)


def _reasons(statuses: Iterable[str]) -> set[str]:
    return set(statuses) & {*status.REJECTIONS, status.AFTER_GAP, status.TEMPERATURE_RANGE}


def trial_log(cell: Cell) -> list[Sample]:
    """A drive that is joined part-way, a rest, a full charge, a night unlogged and a cold drive, with bad samples."""
    profile = cell.profile
    rng = np.random.default_rng(0)
    pace_c_rate = min(0.06 / profile.circuit.pulse_v_per_c, 0.7)
    plant = EcmPlant(profile, soc=0.8, capacity_ratio=0.96, resistance_ratio=1.1)

    def drive(duration_s: float) -> Array:
        return pace_c_rate * drive_slices(rng, np.arange(_STEP_S, duration_s, _STEP_S)).clip(-4, 1)

    def logged(load_c_rate: Array, dt_s: float, start_s: float) -> list[Sample]:
        true = record(plant, load_c_rate, dt_s, profile.cutoff_v, profile.full_v)
        cell_v = true.voltage_v + rng.normal(0, 0.001, len(load_c_rate))
        c_rate = true.c_rate + rng.normal(0.004, 0.001, len(load_c_rate))
        time_s = start_s + dt_s * np.arange(1, len(load_c_rate) + 1)
        columns = (time_s, cell_v * cell.series, c_rate * cell.pack_capacity_ah, true.temperature_c)
        return [Sample(*row) for row in np.round(columns, 4).T.tolist()]

    samples = logged(np.r_[drive(2000), np.zeros(150)], _STEP_S, 0.0)
    samples += logged(np.full(360, pace_c_rate), 20.0, samples[-1].time_s)
    plant.step(0.0, 30_000.0)
    plant.ambient_c = 8.0
    samples += logged(drive(2400), _STEP_S, samples[-1].time_s + 30_000.0)
    for number, spoil in enumerate(_FAULTS, 1):
        at = len(samples) - 40 * number
        samples[at] = Sample(*spoil(*samples[at]))
    return samples


_FAULTS = (
    lambda t, v, a, c: (t, math.nan, a, c),
    lambda t, v, a, c: (t, 10 * v, a, c),
    lambda t, v, a, c: (t, 0.6 * v, a, c),
    lambda t, v, a, c: (t, v, 1e6, c),
    lambda t, v, a, c: (t, v, a, 255.0),
    lambda t, v, a, c: (t, v, a, None),
    lambda t, v, a, c: (t - _STEP_S, v, a, c),
    lambda t, v, a, c: (t - 500, v, a, c),
    lambda t, v, a, c: (t + 1e7, v, a, c),
    lambda t, v, a, c: (2e11, v, a, c),
)
