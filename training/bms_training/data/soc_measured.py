"""Measured runs with a known SoC, varied in the ways that another cell of the type and its logger would be."""

import numpy as np

from bms_hil.experiments.recording import Recording
from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, join
from bms_training.data.soc import Windows, random_starts, through_sensors, windows

WORN_CAPACITY = 0.75
_WORN_SHARE = 0.15
_WINDOWS_PER_LOG = 14
_MOST_LOGS = 600
# Sampling intervals, each with its steps and its share of the examples.
_CLOCKS = ((1.0, 7000, 0.55), (3.0, 3000, 0.15), (10.0, 1200, 0.12), (30.0, 600, 0.1), (60.0, 500, 0.08))
_DRIVE_SWING_C_RATE = 0.05
_STEADY_WEIGHT = 0.3


def is_drive(run: Run, nominal_capacity_ah: float) -> bool:
    """Whether the current changes in most of the run's ten-minute parts."""
    part = ((run.time_s - run.time_s[0]) // 600).astype(int)
    changes = np.abs(np.diff(run.current_a, prepend=run.current_a[0])) > _DRIVE_SWING_C_RATE * nominal_capacity_ah
    return bool(np.mean(np.bincount(part, changes) >= 4) > 0.4)


def measured_examples(
    profile: CellProfile,
    runs: list[Run],
    count: int,
    length: int,
    rng: np.random.Generator,
    worn: bool = True,
    cut: Windows = windows,
) -> Examples:
    intervals_s = np.array([np.median(np.diff(run.time_s)) for run in runs])
    # Drives are what the network is for, so they are drawn more often than slow tests.
    weights = np.array([1 if is_drive(run, profile.nominal_capacity_ah) else _STEADY_WEIGHT for run in runs])
    durations_s = np.array([np.ptp(run.time_s) for run in runs])
    offered = []
    for dt_s, steps, share in _CLOCKS:
        # A log is not made finer than it was recorded, except that the slowest clock takes all.
        fits = ((intervals_s < 1.5 * dt_s) | (dt_s == _CLOCKS[-1][0])) & (durations_s > 2 * dt_s)
        if fits.any():
            offered.append((dt_s, steps, weights * fits, share * (weights * fits).max()))
    parts, total = [], sum(share for *_, share in offered)
    for dt_s, steps, odds, share in offered:
        logs = max(round(count * share / total / _WINDOWS_PER_LOG), 1)
        tables = {at: _resampled(runs[at], dt_s) for at in np.flatnonzero(odds)}
        for batch in np.array_split(rng.choice(len(runs), logs, p=odds / odds.sum()), 1 + logs // _MOST_LOGS):
            recording = _varied(profile, [tables[at] for at in batch], dt_s, steps, worn, rng)
            parts.append(cut([profile], through_sensors(recording, rng), length, _WINDOWS_PER_LOG, rng))
    return join(*parts)


def _resampled(run: Run, dt_s: float) -> Array:
    """Voltage, current, temperature and SoC, twice: as a logger that averages gives them, and one that does not."""
    edges_s = np.arange(run.time_s[0], run.time_s[-1] + 1e-6, dt_s)
    steps_s = np.diff(run.time_s, prepend=run.time_s[0])
    rows = np.searchsorted(run.time_s, edges_s[1:] - min(dt_s, np.median(steps_s)) / 2)
    rest = [run.temperature_c[rows], np.interp(edges_s[1:], run.time_s, run.soc)]
    means = [
        np.diff(np.interp(edges_s, run.time_s, np.cumsum(x * steps_s))) / dt_s for x in (run.voltage_v, run.current_a)
    ]
    return np.array([[*means, *rest], [run.voltage_v[rows], run.current_a[rows], *rest]])


def _varied(
    profile: CellProfile, tables: list[Array], dt_s: float, steps: int, worn: bool, rng: np.random.Generator
) -> Recording:
    count, lengths = len(tables), np.array([table.shape[-1] for table in tables])
    starts = random_starts(lengths, steps, rng)
    columns = np.empty((count, 4, min(steps, (lengths - starts).max())))
    for column, table, start in zip(columns, tables, starts, strict=True):
        part = table[rng.integers(2), :, start : start + steps]
        column[:, : part.shape[1]], column[:, part.shape[1] :] = part, part[:, -1:]
        column[3, part.shape[1] :] = np.nan
    voltage_v, current_a, temperature_c, soc = np.ascontiguousarray(columns.transpose(1, 2, 0))
    # Less current for the same voltage and SoC is a cell with less capacity and more resistance.
    changed = worn * (rng.random(count) < _WORN_SHARE)
    c_rate = current_a / profile.nominal_capacity_ah * (1 - changed * rng.uniform(-0.03, 1 - WORN_CAPACITY, count))
    contact_v_per_c = profile.circuit.pulse_v_per_c * (changed * rng.uniform(-0.1, 0.5, count))
    contact_v_per_c += worn * profile.circuit.pulse_v_per_c * rng.normal(0, 0.03, count)
    return Recording(dt_s, voltage_v + contact_v_per_c * c_rate, c_rate, temperature_c, soc)
