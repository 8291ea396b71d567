"""Reading one cell's ageing tables: cycle summaries, Q(V) curves, a plan of future rates and candidate curves."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_bridge.tables.rows import Column, read_rows
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.life.qv_features import MIN_CURVES
from bms_runtime.soh.history import MAX_EFFICIENCY_ERROR, QV_POINTS, CellKind, Curves, History, RatePlan
from bms_runtime.util.arrays import Array

# History fields and the table columns that they come from.
OPTIONAL_COLUMNS = {
    "resistance_ohm": "internal_resistance_ohm",
    "temperature_c": "temperature_avg_c",
    "relaxation_drop_v": "relaxation_drop_v",
    "charge_c_rate": "charge_c_rate",
    "discharge_c_rate": "discharge_c_rate",
}
CHARGE_COLUMN = "charge_capacity_ah"
QV_COLUMNS = [f"q_{point:03d}" for point in range(QV_POINTS)]
_DIRECTIONS = ("discharge", "charge")
_CYCLE = Column("cycle", required=True)
_CAPACITY = Column("discharge_capacity_ah", required=True)
_SUMMARY = [_CAPACITY, *map(Column, [*OPTIONAL_COLUMNS.values(), CHARGE_COLUMN])]
_CELL = Column("cell", text=True)


def _one_cell(path: Path, columns: list[Column]) -> list[list]:
    """Rows of the cycle and then `columns`."""
    rows = list(read_rows(path, [_CELL, _CYCLE, *columns]))
    cells = sorted({cell for cell, cycle, *_ in rows if cell and np.isfinite(cycle)})
    if len(cells) > 1:
        raise InputError(f"{path} holds {len(cells)} cells ({cells[0]}, {cells[1]}, ...). Keep the rows of one.")
    return [list(row[1:]) for row in rows]


def _by_cycle(path: Path, table: Array) -> Array:
    table = table[np.argsort(table[:, 0])]
    repeated = table[1:, 0][np.diff(table[:, 0]) == 0]
    if len(repeated):
        raise InputError(f"{path} has cycle {repeated[0]:g} twice. Give one row per cycle, for one cell.")
    if len(table) and not 0 <= table[0, 0] <= table[-1, 0] <= 1e6:
        raise InputError(f"{path} has a cycle number outside 0 to 1,000,000. Count cycles from 0 or 1.")
    return table


def history_of(cycle: Array, capacity_ah: Array, columns: Mapping[str, Array], nominal_capacity_ah: float) -> History:
    """A history from a cycle table's columns, by their names there."""
    optional = {field: columns[name] for field, name in OPTIONAL_COLUMNS.items() if name in columns}
    if (charged_ah := columns.get(CHARGE_COLUMN)) is not None:
        efficiency = capacity_ah / np.where(charged_ah > 0, charged_ah, np.nan)
        optional["efficiency"] = np.where(np.abs(efficiency - 1) < MAX_EFFICIENCY_ERROR, efficiency, np.nan)
    return History.of(cycle, capacity_ah / nominal_capacity_ah, **optional)


def check_kind(chemistry: str, nominal_capacity_ah: float) -> CellKind:
    known = tuple(CHEMISTRIES)
    if chemistry.lower() not in known:
        raise InputError(f"Unknown chemistry '{chemistry}'. Choose from: {', '.join(known)}.")
    if not 0 < nominal_capacity_ah < np.inf:
        raise InputError("The capacity is one cell's nominal Ah, as a positive number.")
    return CellKind(chemistry.lower(), nominal_capacity_ah)


def read_history(path: Path, nominal_capacity_ah: float) -> tuple[History, int]:
    """The usable rows, and how many were left out for want of a cycle number or a capacity."""
    rows = _one_cell(path, _SUMMARY)
    history = _history(path, rows, nominal_capacity_ah)
    return history, len(rows) - len(history.cycle)


def read_histories(path: Path, nominal_capacity_ah: float) -> dict[str, History]:
    """Each cell's history, by the name in the `cell` column, if there is one."""
    cells = defaultdict(list)
    for cell, *row in read_rows(path, [_CELL, _CYCLE, *_SUMMARY]):
        if np.isfinite(row[0]):
            cells[cell].append(row)
    return {name: _history(path, rows, nominal_capacity_ah) for name, rows in cells.items()}


def _history(path: Path, rows: list[list], nominal_capacity_ah: float) -> History:
    table = np.array(rows)
    table[~np.isfinite(table)] = np.nan
    usable = np.isfinite(table[:, 0]) & (table[:, 1] > 0)
    if not usable.any():
        raise InputError(f"{path} has no row with a cycle and a positive discharge_capacity_ah. Check both.")
    cycle, *values = _by_cycle(path, table[usable]).T
    _check_scale(path, float(np.median(values[0][:10])), nominal_capacity_ah, 0.25)
    columns = {column.name: one for column, one in zip(_SUMMARY, values, strict=True)}
    return history_of(cycle, values[0], columns, nominal_capacity_ah)


def _check_scale(path: Path, typical_ah: float, nominal_capacity_ah: float, least_share: float) -> None:
    if not least_share < typical_ah / nominal_capacity_ah < 1.3:
        raise InputError(
            f"{path} starts at {typical_ah:.4g} Ah, which does not fit a nominal {nominal_capacity_ah:g} Ah. "
            "Check --capacity, and that the values are in Ah."
        )


def with_curves(history: History, tables: Mapping[str, Array], nominal_capacity_ah: float) -> History:
    """Add Q(V) curves to a history.

    `tables` has, by direction, rows of a cycle and its points. Discharges say more, so are preferred.
    """
    for direction in _DIRECTIONS:
        table = tables.get(direction, np.empty((0, 1)))
        table = table[(table[:, 0] <= history.cycle[-1]) & np.isfinite(table).all(axis=1)]
        if len(table) >= MIN_CURVES:
            curves = Curves(table[:, 0], table[:, 1:] / nominal_capacity_ah, direction == "discharge")
            return replace(history, curves=curves)
    return history


def read_curves(path: Path, history: History, nominal_capacity_ah: float) -> tuple[History, int]:
    """The history with its curves, and how many rows were left out for want of a direction or a number."""
    points = [Column(name, required=True) for name in QV_COLUMNS]
    rows = _one_cell(path, [Column("direction", required=True, text=True), *points])
    kinds = np.array([kind.lower() for _, kind, *_ in rows])
    table = np.array([[cycle, *curve] for cycle, _, *curve in rows])
    usable = np.isin(kinds, _DIRECTIONS) & np.isfinite(table).all(axis=1)
    if not usable.any():
        raise InputError(f"{path} has no complete curve with direction 'charge' or 'discharge'. Mend it or omit --qv.")
    _check_scale(path, float(np.median(np.ptp(table[usable][:10, 1:], axis=1))), nominal_capacity_ah, 0.02)
    tables = {direction: _by_cycle(path, table[usable & (kinds == direction)]) for direction in _DIRECTIONS}
    return with_curves(history, tables, nominal_capacity_ah), int((~usable).sum())


def read_candidates(path: Path, nominal_capacity_ah: float) -> dict[str, tuple[Array, Array]]:
    """By name, the cycles and SoH of each of a user's capacity curves."""
    rows = list(read_rows(path, [Column("candidate", required=True, text=True), _CYCLE, _CAPACITY]))
    names = np.array([row[0] for row in rows])
    table = np.array([row[1:] for row in rows])
    bad = (names == "") | ~np.isfinite(table).all(axis=1) | (table[:, 1] < 0)
    if bad.any():
        raise InputError(f"{path}: row {bad.argmax() + 1} lacks a candidate's name, a cycle or a capacity. Mend it.")
    found = {}
    for name in dict.fromkeys(names.tolist()):
        cycle, capacity_ah = _by_cycle(path, table[names == name]).T
        if len(cycle) < 2:
            raise InputError(f"{path}: candidate '{name}' has one row. A curve needs two or more.")
        _check_scale(path, capacity_ah[0], nominal_capacity_ah, 0.25)
        found[name] = cycle, capacity_ah / nominal_capacity_ah
    return found


def read_rate_plan(path: Path) -> RatePlan:
    table = np.array(_one_cell(path, [Column("charge_c_rate"), Column("discharge_c_rate")]))
    c_rates = table[:, 1:][:, ~np.isnan(table[:, 1:]).all(axis=0)]
    if not c_rates.size:
        raise InputError(f"{path} has no numbers under charge_c_rate or discharge_c_rate. Add one of those columns.")
    bad = ~np.isfinite(table[:, 0] + c_rates.sum(axis=1)) | (c_rates <= 0).any(axis=1)
    if bad.any():
        raise InputError(f"{path}: row {bad.argmax() + 1} lacks a cycle or a positive rate. Mend it.")
    return RatePlan(*_by_cycle(path, table).T)
