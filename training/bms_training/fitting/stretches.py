"""A user's logs as stretches of good samples, within which the charge can be counted."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc.current_offset import IdleLevel
from bms_training.data.corpus import Run
from bms_training.estimators import estimator_for

_LEAST_ROWS = 10
_IDLE_C_RATE, _IDLE_BLOCK_S, _STEADY_C_RATE = 0.025, 120.0, 0.001
_LEAST_OFFSET_C_RATE = 0.0005
_SLOW_TEST = 0.3  # Of the capacity: an unbroken small current that moves this much is no rest.


@dataclass(frozen=True)
class Stretch:
    """Of one cell. `offset_a` has been taken off the current."""

    log: Path
    run: Run
    offset_a: float = 0.0


def stretches_of(
    log: Path, samples: Iterable[Sample], profile: CellProfile, series: int, parallel: int
) -> list[Stretch]:
    """Samples are left out, and gaps found, by the runtime's own rules."""
    estimator = estimator_for(Cell(profile, {}, series, parallel))
    faults = Counter[str]()
    agreement = 0.0
    tables: list[list[tuple[float | None, ...]]] = [[]]
    for sample in samples:
        codes = estimator.step(sample).status.split("; ")
        if (measured := estimator.measurement) is None:
            faults[codes[0]] += codes[0] != status.TIME_REPEATED
            continue
        if status.AFTER_GAP in codes:
            tables.append([])
        agreement += estimator.pipeline.signals.sign_agreement
        cell_a = measured.current_a / parallel
        tables[-1].append((measured.time_s, measured.cell_v, cell_a, measured.temperature_c, None))
    kept = sum(map(len, tables))
    if faults.total() > kept:
        why = status.MEANINGS[faults.most_common(1)[0][0]].split(";")[0]
        raise InputError(
            f"Most of {log} cannot be used: {why}. Check --chemistry and --capacity, "
            "and for a pack give --series and --parallel."
        )
    runs = [Run(*np.array(table, float).T) for table in tables if len(table) >= _LEAST_ROWS]
    if agreement < -0.3 * kept or (agreement <= 0 and any(_runs_backwards(run, profile) for run in runs)):
        raise InputError(f"In {log} {status.MEANINGS[status.REVERSED]}.")
    offset_a = _idle_reading_c_rate(runs, profile) * profile.nominal_capacity_ah
    return [Stretch(log, replace(run, current_a=run.current_a - offset_a), offset_a) for run in runs]


def _runs_backwards(run: Run, profile: CellProfile) -> bool:
    """For logs with no steps of current to tell the sign by."""
    charge = run.charge_ah() / profile.nominal_capacity_ah
    return bool(
        np.ptp(charge) > 0.5 and np.ptp(run.voltage_v) > 0.2 and np.corrcoef(charge, run.voltage_v)[0, 1] < -0.6
    )


def _idle_reading_c_rate(runs: list[Run], profile: CellProfile) -> float:
    """The sensor's offset: of the small readings that hold steady for minutes, the likeliest to be no current."""
    levels = []
    for run in runs:
        edges_s = np.arange(run.time_s[0], run.time_s[-1], _IDLE_BLOCK_S)
        blocks_c_rate = np.diff(np.interp(edges_s, run.time_s, run.charge_ah())) * 3600 / _IDLE_BLOCK_S
        blocks_c_rate /= profile.nominal_capacity_ah
        for steady_c_rate in np.split(
            blocks_c_rate, 1 + np.flatnonzero(np.abs(np.diff(blocks_c_rate)) > _STEADY_C_RATE)
        ):
            small = (
                len(steady_c_rate) > 1
                and np.ptp(steady_c_rate) < 3 * _STEADY_C_RATE
                and abs(steady_c_rate.mean()) < _IDLE_C_RATE
            )
            if small and abs(steady_c_rate.sum()) * _IDLE_BLOCK_S / 3600 < _SLOW_TEST:
                levels.append(IdleLevel(float(steady_c_rate.mean()), len(steady_c_rate) * _IDLE_BLOCK_S))
    best = max(levels, key=lambda level: level.score, default=IdleLevel())
    return best.reading_c_rate if best.odds > 3 and abs(best.reading_c_rate) > _LEAST_OFFSET_C_RATE else 0.0
