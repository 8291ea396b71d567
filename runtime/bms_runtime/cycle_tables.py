"""Reading one cell's ageing tables: cycle summaries, Q(V) curves and a plan of future rates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_bridge.tables.rows import Column, read_rows
from bms_runtime.arrays import Array
from bms_runtime.features.life import History, RatePlan, curve_shift

# History fields and the table columns that they come from.
OPTIONAL_COLUMNS = {
    "resistance_ohm": "internal_resistance_ohm",
    "temperature_c": "temperature_avg_c",
    "charge_rate_c": "charge_c_rate",
    "discharge_rate_c": "discharge_c_rate",
}
QV_COLUMNS = [f"q_{point:03d}" for point in range(120)]
_DIRECTIONS = ("charge", "discharge")
_CYCLE = Column("cycle", required=True)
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


def read_history(path: Path, nominal_capacity_ah: float) -> tuple[History, int]:
    """The usable rows, and how many were left out for want of a cycle number or a capacity."""
    optional = [Column(name) for name in OPTIONAL_COLUMNS.values()]
    table = np.array(_one_cell(path, [Column("discharge_capacity_ah", required=True), *optional]))
    table[~np.isfinite(table)] = np.nan
    usable = np.isfinite(table[:, 0]) & (table[:, 1] > 0)
    if not usable.any():
        raise InputError(f"{path} has no row with a cycle and a positive discharge_capacity_ah. Check both.")
    cycle, capacity_ah, *others = _by_cycle(path, table[usable]).T
    typical_ah = float(np.median(capacity_ah[:10]))
    if not 0.25 < typical_ah / nominal_capacity_ah < 1.3:
        raise InputError(
            f"{path} starts at {typical_ah:.4g} Ah, which does not fit a nominal {nominal_capacity_ah:g} Ah. "
            "Check --capacity, and that the column is in Ah."
        )
    columns = dict(zip(OPTIONAL_COLUMNS, others, strict=True))
    return History.of(cycle, capacity_ah / nominal_capacity_ah, **columns), int((~usable).sum())


def with_curves(history: History, direction: str, table: Array, nominal_capacity_ah: float) -> History:
    """Add Q(V) curves, as rows of a cycle and its points. Only the history's own cycles are read."""
    table = table[np.isin(table[:, 0], history.cycle) & np.isfinite(table).all(axis=1)]
    if len(table) < 2:
        return history
    shift = np.full(len(history.cycle), np.nan)
    shift[np.searchsorted(history.cycle, table[:, 0])] = curve_shift(table[:, 1:], nominal_capacity_ah)
    return replace(history, **{f"{direction}_curve_shift": shift})


def read_curves(path: Path, history: History, nominal_capacity_ah: float) -> tuple[History, int]:
    """The history with its curves, and how many rows were left out for want of a direction or a number."""
    points = [Column(name, required=True) for name in QV_COLUMNS]
    rows = _one_cell(path, [Column("direction", required=True, text=True), *points])
    kinds = np.array([kind.lower() for _, kind, *_ in rows])
    table = np.array([[cycle, *curve] for cycle, _, *curve in rows])
    usable = np.isin(kinds, _DIRECTIONS) & np.isfinite(table).all(axis=1)
    extended = history
    for direction in _DIRECTIONS:
        curves = _by_cycle(path, table[usable & (kinds == direction)])
        extended = with_curves(extended, direction, curves, nominal_capacity_ah)
    if extended is history:
        raise InputError(
            f"{path} has no two complete curves with direction 'charge' or 'discharge' on cycles of the "
            "cycle table. Check that both files are of one cell, or leave out --qv."
        )
    return extended, int((~usable).sum())


def read_rate_plan(path: Path) -> RatePlan:
    table = np.array(_one_cell(path, [Column("charge_c_rate"), Column("discharge_c_rate")]))
    rates_c = table[:, 1:][:, ~np.isnan(table[:, 1:]).all(axis=0)]
    if not rates_c.size:
        raise InputError(f"{path} has no numbers under charge_c_rate or discharge_c_rate. Add one of those columns.")
    bad = ~np.isfinite(table[:, 0] + rates_c.sum(axis=1)) | (rates_c <= 0).any(axis=1)
    if bad.any():
        raise InputError(f"{path}: row {bad.argmax() + 1} lacks a cycle or a positive rate. Mend it.")
    return RatePlan(*_by_cycle(path, table).T)
