"""Re-deriving tuned constants: each in turn is scaled up and down, and kept where the validation loss clearly falls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bms_bridge import Sample
from bms_hil.experiments.service import ServiceLog, random_service
from bms_runtime.cell.cell import Cell
from bms_runtime.loading import load_cell
from bms_runtime.pipeline import Pipeline
from bms_runtime.signals.sensed import sense
from bms_runtime.soc.learning.learned_cell import LearnedCell
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.cells import SOC_CELLS
from bms_training.data.corpus import Run, soc_runs
from bms_training.soc_scoring import in_the_field

_STEP = 1.6
_LEAST_GAIN = 0.02  # Of the loss. Less is chance, as a small change may turn the verdict on a gap.
_VALIDATION_SEED = 7001
_CHEMISTRIES = ("lfp", "nmc", "lfp", "nca", "lfp", "lco")
_PACKS = 12
_DAYS = 10
_MOST_ROWS = 10_000
_SOH_WEIGHT = 0.3
_DRIVES = 3  # Of each cell.


class Found(NamedTuple):
    name: str
    shipped: float
    best: float
    loss: float

    def line(self) -> str:
        """As it would stand in the table of constants."""
        return f"{self.name} = {self.best:.2g}  # Shipped: {self.shipped:g}. Loss: {self.loss:.5f}."


def search(
    table: ModuleType, loss: Callable[[], float], rounds: int, step: float = _STEP, least_gain: float = _LEAST_GAIN
) -> Iterator[Found]:
    """Try the constants that `table.TUNED` names. The table is left as it was."""
    shipped = {name: getattr(table, name) for name in table.TUNED}
    best = dict(shipped)
    least = loss()
    for _ in range(rounds):
        for name in shipped:
            for value in (best[name] * step, best[name] / step):
                with _set(table, best | {name: value}):
                    tried = loss()
                if tried < least * (1 - least_gain):
                    least = tried
                    best[name] = value
                    break
            yield Found(name, shipped[name], best[name], least)


def learner_loss(effort: float) -> Callable[[], float]:
    """On simulated packs in service that are known by their chemistry alone."""
    logs = []
    for number in range(max(round(_PACKS * effort), 1)):
        rng = np.random.default_rng([_VALIDATION_SEED, number])
        logs.append(random_service(rng, _CHEMISTRIES[number % len(_CHEMISTRIES)], max(round(_DAYS * effort), 1)))
    return lambda: float(np.mean([_service_loss(log) for log in logs]))


def ekf_loss(data: Path, effort: float) -> Callable[[], float]:
    """On validation drives of the built-in cells, clean and joined late with a biased sensor."""
    losses = []
    for name, source in SOC_CELLS.items():
        cell = load_cell(name)
        drives = [run for row, run in soc_runs(data, source.dataset, "validation") if row.kind == "drive"]
        for run in drives[: max(round(_DRIVES * effort), 1)]:
            for seen in (run, in_the_field(run, cell.profile.nominal_capacity_ah)):
                losses.append(partial(_drive_loss, cell, seen.take(slice(round(_MOST_ROWS * min(effort, 1))))))
    return lambda: float(np.mean([loss() for loss in losses]))


def _service_loss(log: ServiceLog) -> float:
    cell = load_cell(
        chemistry=log.chemistry, capacity_ah=log.nominal_capacity_ah, series=log.series, cutoff_v=log.cutoff_v
    )
    rows = slice(None, None, -(-len(log.soc) // _MOST_ROWS))  # A log that is thinned has spot samples.
    bands = _bands(cell, list(log.samples())[rows])
    later = slice(len(bands) // 4, None)
    soc_loss = _pinball(bands[later, :3], log.soc[rows][later].clip(0, 1), (0.0, 0.5, 1.0))
    return soc_loss + _SOH_WEIGHT * _pinball(bands[later, 3:], log.soh[rows][later], (0.7, 0.9, 1.05))


def _drive_loss(cell: Cell, run: Run) -> float:
    return _pinball(_bands(cell, list(run.samples()))[:, :3], run.soc, (0.0, 0.5, 1.0))


def _bands(cell: Cell, samples: list[Sample]) -> Array:
    """The quantiles of SoC and of SoH. The forecasts, which take most of an estimator's time, are left out."""
    learned = LearnedCell(cell)
    pipeline = Pipeline.new(learned)
    rows = []
    for sample in samples:
        measured = pipeline.signals.measure(sample, sense(sample, None), cell.series)
        if not isinstance(measured, str):
            pipeline.step(learned, measured, use_bms_soc=False)
        soc = pipeline.soc.band(learned, pipeline.signals).quantiles if pipeline.soc.started else (None,) * 3
        rows.append((*soc, *pipeline.soh.band(pipeline.signals).quantiles))
    return np.array(rows, float)


def _pinball(quantiles: Array, truth: Array, unknown: tuple[float, float, float]) -> float:
    """It is least for bands that are both narrow and honest."""
    errors = truth[:, None] - np.where(np.isnan(quantiles), unknown, quantiles)
    return float(np.mean(errors * (np.array(QUANTILES) - (errors < 0))))


@contextmanager
def _set(table: ModuleType, values: dict[str, float]) -> Iterator[None]:
    before = {name: getattr(table, name) for name in values}
    vars(table).update(values)
    try:
        yield
    finally:
        vars(table).update(before)
