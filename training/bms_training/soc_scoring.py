"""Scoring the SoC estimator on runs with a known SoC."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import Array
from bms_runtime.cell import Cell
from bms_runtime.live.soc import LiveSoc
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.work import alone
from bms_training.data.corpus import Run


class Score(NamedTuple):
    error: float
    in_band: float


def in_the_field(run: Run, nominal_capacity_ah: float) -> Run:
    """Joined a quarter of the way in, with the current 1 % high and offset by 0.02 C."""
    late = run.take(slice(len(run.time_s) // 4, None))
    return replace(late, current_a=1.01 * late.current_a + 0.02 * nominal_capacity_ah)


def followed(cell: Cell, run: Run, initial_soc: float | None = None) -> Iterator[tuple[Tracker, LiveSoc, bool]]:
    """The estimator less its forecasts, after each sample; and whether it took that sample."""
    tracker, live = Tracker.new(cell.profile, initial_soc), LiveSoc()
    for sample in run.samples():
        step = alone(tracker.step(cell.profile, *sample))
        if not isinstance(step, str):
            alone(live.update(cell, tracker, step))
        yield tracker, live, not isinstance(step, str)


def soc_band(cell: Cell, run: Run, initial_soc: float | None = None) -> Array:
    """The estimator's `soc_lo`, `soc` and `soc_hi` at each sample, without the cost of its other outputs."""
    steps = followed(cell, run, initial_soc)
    rows = [live.band(cell, tracker).quantiles if tracker.recent else (None, None, None) for tracker, live, _ in steps]
    return np.array(rows, dtype=float)


def score(runs: list[Run], bands: list[Array]) -> Score:
    """Each run counts alike, however long it is. An unknown estimate is 100 points off, and outside its band."""
    scores = [
        (np.nan_to_num(np.abs(soc - run.soc), nan=1.0).mean(), np.mean((low <= run.soc) & (run.soc <= high)))
        for run, (low, soc, high) in zip(runs, (band.T for band in bands), strict=True)
    ]
    return Score(*np.mean(scores, axis=0).tolist())
