"""A user's logs as stretches of good samples, within which the charge can be counted."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, LogOptions, read_log
from bms_runtime import status
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.gate import Gate
from bms_runtime.tracking.idle import Level
from bms_training.data.corpus import Run

_LEAST_ROWS = 10
_IDLE_C, _IDLE_BLOCK_S, _STEADY_C = 0.025, 120.0, 0.001
_LEAST_OFFSET_C = 0.0005
_SLOW_TEST = 0.3  # Of the capacity: an unbroken small current that moves this much is no rest.


@dataclass(frozen=True)
class Stretch:
    """Of one cell. `offset_a` has been taken off the current."""

    log: Path
    run: Run
    offset_a: float = 0.0


def read_stretches(
    log: Path, profile: CellProfile, series: int, parallel: int, options: LogOptions | None = None
) -> list[Stretch]:
    """Samples are left out, and gaps found, by the runtime's own rules."""
    gate, faults, agreement = Gate(), Counter[str](), 0.0
    tables: list[list[tuple[float, ...]]] = []
    for sample in read_log(log, options):
        time_s, voltage_v, current_a = sample.time_s, sample.voltage_v / series, sample.current_a / parallel
        rate_c = current_a / profile.nominal_capacity_ah
        readable = np.isfinite(time_s + voltage_v + current_a)
        if fault := gate.fault(profile, time_s, voltage_v, rate_c) if readable else status.UNREADABLE:
            faults[fault] += fault != status.TIME_REPEATED
            continue
        if gate.accept(time_s, voltage_v, rate_c)[1]:
            tables.append([])
        agreement += gate.sign_agreement
        known = sample.temperature_c is not None and -50 <= sample.temperature_c <= 100
        tables[-1].append((time_s, voltage_v, current_a, sample.temperature_c if known else np.nan, np.nan))  # type: ignore[arg-type]
    kept = sum(map(len, tables))
    if faults.total() > kept:
        why = status.MEANINGS[faults.most_common(1)[0][0]].split(";")[0]
        raise InputError(
            f"Most of {log} cannot be used: {why}. Check --chemistry and --capacity, "
            "and for a pack give --series and --parallel."
        )
    runs = [Run(*np.array(table).T) for table in tables if len(table) >= _LEAST_ROWS]
    if agreement < -0.3 * kept or (agreement <= 0 and any(_runs_backwards(run, profile) for run in runs)):
        raise InputError(f"In {log} {status.MEANINGS[status.REVERSED]}.")
    offset_a = _idle_reading_c(runs, profile) * profile.nominal_capacity_ah
    return [Stretch(log, replace(run, current_a=run.current_a - offset_a), offset_a) for run in runs]


def _runs_backwards(run: Run, profile: CellProfile) -> bool:
    """For logs with no steps of current to tell the sign by."""
    charge = run.charge_ah() / profile.nominal_capacity_ah
    return bool(
        np.ptp(charge) > 0.5 and np.ptp(run.voltage_v) > 0.2 and np.corrcoef(charge, run.voltage_v)[0, 1] < -0.6
    )


def _idle_reading_c(runs: list[Run], profile: CellProfile) -> float:
    """The sensor's offset: of the small readings that hold steady for minutes, the likeliest to be no current."""
    levels = []
    for run in runs:
        edges_s = np.arange(run.time_s[0], run.time_s[-1], _IDLE_BLOCK_S)
        blocks_c = np.diff(np.interp(edges_s, run.time_s, run.charge_ah())) * 3600 / _IDLE_BLOCK_S
        blocks_c /= profile.nominal_capacity_ah
        for steady_c in np.split(blocks_c, 1 + np.flatnonzero(np.abs(np.diff(blocks_c)) > _STEADY_C)):
            small = len(steady_c) > 1 and np.ptp(steady_c) < 3 * _STEADY_C and abs(steady_c.mean()) < _IDLE_C
            if small and abs(steady_c.sum()) * _IDLE_BLOCK_S / 3600 < _SLOW_TEST:
                levels.append(Level(float(steady_c.mean()), len(steady_c) * _IDLE_BLOCK_S))
    best = max(levels, key=lambda level: level.score, default=Level())
    return best.reading_c if best.odds > 3 and abs(best.reading_c) > _LEAST_OFFSET_C else 0.0
