"""Scoring the SoC estimator on runs with a known SoC."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.estimators import estimator_for


class Score(NamedTuple):
    error: float
    in_band: float


def in_the_field(run: Run, nominal_capacity_ah: float) -> Run:
    """Joined a quarter of the way in, with the current 1 % high and offset by 0.02 C."""
    late = run.take(slice(len(run.time_s) // 4, None))
    return replace(late, current_a=1.01 * late.current_a + 0.02 * nominal_capacity_ah)


def soc_band(cell: Cell, run: Run, initial_soc: float | None = None) -> Array:
    """The estimator's `soc_lo`, `soc` and `soc_hi` at each sample."""
    estimates = map(estimator_for(cell, initial_soc).step, run.samples())
    return np.array([(estimate.soc_lo, estimate.soc, estimate.soc_hi) for estimate in estimates], dtype=float)


def score(runs: list[Run], bands: list[Array]) -> Score:
    """Each run counts alike, however long it is. An unknown estimate is 100 points off, and outside its band."""
    scores = [
        (np.nan_to_num(np.abs(soc - run.soc), nan=1.0).mean(), np.mean((low <= run.soc) & (run.soc <= high)))
        for run, (low, soc, high) in zip(runs, (band.T for band in bands), strict=True)
    ]
    return Score(*np.mean(scores, axis=0).tolist())
