"""Reading one cell's ageing tables: its capacities, Q(V) curves, a plan of its use and candidate curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_bridge.tables.rows import Choice, Column, Rows, read_rows
from bms_runtime.cell.chemistry import CHEMISTRIES
from bms_runtime.life import columns
from bms_runtime.life.columns import CAPACITY, CELL, CHARGE, CYCLE, DAYS, DIRECTION, FIELDS, SIGMA
from bms_runtime.life.qv_features import MIN_CURVES
from bms_runtime.life.use import PACE, Plan
from bms_runtime.soh.history import MAX_EFFICIENCY_ERROR, RATES, CellKind, Curves, History
from bms_runtime.util.arrays import Array

OPTIONAL_COLUMNS = {field: column.name for field, column in FIELDS.items()}
CHARGE_COLUMN = CHARGE.name
QV_COLUMNS = [column.name for column in columns.QV]
_DIRECTIONS = ("discharge", "charge")
_SUMMARY = [CELL, CYCLE, CAPACITY, CHARGE, SIGMA, *FIELDS.values()]
_PLANNED = {**{name: FIELDS[name] for name in (*RATES, "temperature_c", "soc", "depth")}, PACE: columns.PACE}
_FRACTION = "Give a fraction from 0 to 1, or put (%) after the column's name."
# The least and the most that a column may hold, and the fix.
_LIMITS = {
    CYCLE: (0, 1e6, "Count cycles from 0 or 1."),
    DAYS: (0, 36_525, "Count days from when the cell was new, or put the unit after the column's name."),
    columns.TEMPERATURE: (-50, 100, "Give degC, or put (K) or (degF) after the column's name."),
    columns.SOC: (0, 1, _FRACTION),
    columns.DEPTH: (0, 1, _FRACTION),
    SIGMA: (0, 1e6, "Give one standard deviation of the capacity, in Ah."),
    columns.PACE: (0, 1000, "Give the cycles of an average day, or 0 for storage."),
    columns.CHARGE_RATE: (0.001, 1000, "Give a positive multiple of the nominal capacity per hour."),
    columns.DISCHARGE_RATE: (0.001, 1000, "Give a positive multiple of the nominal capacity per hour."),
}
_DECIMAL_MARKS = {None: "", "point": ".", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """What a table of capacities does not say itself. A column goes by its name, or by its number from 1."""

    cycle_column: str | None = None
    capacity_column: str | None = None
    capacity_unit: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    temperature_column: str | None = None
    soc_column: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in _DECIMAL_MARKS:
            raise InputError(f"--decimal is point or comma, not '{self.decimal}'.")

    def choices(self) -> dict[str, Choice]:
        return {
            CYCLE.name: Choice(self.cycle_column),
            CAPACITY.name: Choice(self.capacity_column, self.capacity_unit),
            CHARGE.name: Choice(unit=self.capacity_unit),
            DAYS.name: Choice(self.time_column, self.time_unit),
            columns.TEMPERATURE.name: Choice(self.temperature_column),
            columns.SOC.name: Choice(self.soc_column),
        }


def check_kind(chemistry: str, nominal_capacity_ah: float) -> CellKind:
    known = tuple(CHEMISTRIES)
    if chemistry.lower() not in known:
        raise InputError(f"Unknown chemistry '{chemistry}'. Choose from: {', '.join(known)}.")
    if not 0 < nominal_capacity_ah < np.inf:
        raise InputError("The capacity is one cell's nominal Ah, as a positive number.")
    return CellKind(chemistry.lower(), nominal_capacity_ah)


def history_of(table: Mapping[str, Array], nominal_capacity_ah: float) -> History:
    """A history from a table's columns, by our names for them."""
    capacity_ah = table[CAPACITY.name]
    optional = {field: table[name] for field, name in OPTIONAL_COLUMNS.items() if name in table}
    if (charged_ah := table.get(CHARGE.name)) is not None:
        efficiency = capacity_ah / np.where(charged_ah > 0, charged_ah, np.nan)
        optional["efficiency"] = np.where(np.abs(efficiency - 1) < MAX_EFFICIENCY_ERROR, efficiency, np.nan)
    if SIGMA.name in table:
        optional["soh_sigma"] = table[SIGMA.name] / nominal_capacity_ah
    return History.of(table[CYCLE.name], capacity_ah / nominal_capacity_ah, **optional)


def read_history(path: Path, nominal_capacity_ah: float, options: TableOptions) -> tuple[History, list[str]]:
    """The usable rows, and a warning if others were left out."""
    required = [[CAPACITY], [CYCLE, DAYS]]
    rows = read_rows(path, _SUMMARY, required, options.choices(), _DECIMAL_MARKS[options.decimal])
    _check_one_cell(rows, np.isfinite(rows[CYCLE.name]) | np.isfinite(rows[DAYS.name]))
    return _history(rows, nominal_capacity_ah)


def read_histories(path: Path, nominal_capacity_ah: float) -> dict[str, History]:
    """Each cell's history by cycle, under its name in the `cell` column if there is one."""
    rows = read_rows(path, [column for column in _SUMMARY if column != DAYS], [[CAPACITY], [CYCLE]])
    rows.values[DAYS.name] = np.full(len(rows), np.nan)
    names = dict.fromkeys(rows[CELL.name][np.isfinite(rows[CYCLE.name])].tolist())
    return {name: _history(rows.take(rows[CELL.name] == name), nominal_capacity_ah)[0] for name in names}


def _history(rows: Rows, nominal_capacity_ah: float) -> tuple[History, list[str]]:
    measured = rows[CAPACITY.name] > 0
    axes = [column for column in (CYCLE, DAYS) if np.isfinite(rows[column.name][measured]).any()]
    lacking = {CAPACITY: ~measured} | {axis: np.isnan(rows[axis.name]) for axis in axes}
    left_out = np.any(list(lacking.values()), axis=0)
    if not axes or left_out.all():
        name = CAPACITY.name if not measured.any() else CYCLE.name if CYCLE.name in rows.found else DAYS.name
        first = f"{rows.place(0, name)}: no" if len(rows) else f"{rows.path}: no"
        raise InputError(f"{first} row from here on has a positive capacity and a cycle or a day. Check those columns.")
    warnings = []
    if left_out.any():
        row = int(left_out.argmax())
        place = rows.place(row, next(column.name for column, empty in lacking.items() if empty[row]))
        warnings.append(
            f"{left_out.sum()} rows with no cycle, day or positive capacity were left out. The first: {place}."
        )
    rows = _in_order(rows.take(~left_out), axes)
    _check_limits(rows, [columns.DEPTH, SIGMA, *([columns.TEMPERATURE, columns.SOC] if DAYS in axes else [])])
    _check_scale(rows, CAPACITY, float(np.median(rows[CAPACITY.name][:10])), nominal_capacity_ah, 0.25)
    return history_of(rows.values, nominal_capacity_ah), warnings


def _check_one_cell(rows: Rows, records: Array) -> None:
    named = records & (rows[CELL.name] != "")
    names = list(dict.fromkeys(rows[CELL.name][named].tolist()))
    if len(names) > 1:
        second = int(np.argmax(named & (rows[CELL.name] != names[0])))
        raise InputError(
            f"{rows.place(second, CELL.name)}: the table holds {len(names)} cells "
            f"({names[0][:40]!r}, {names[1][:40]!r}, ...). Keep the rows of one."
        )


def _check_limits(rows: Rows, checked: Sequence[Column]) -> None:
    for column in checked:
        least, most, fix = _LIMITS[column]
        values = rows[column.name]
        rows.refuse(
            (values < least) | (values > most), column.name, f"{{:g}} is outside {least:g} to {most:,.0f}. {fix}"
        )


def _check_filled(rows: Rows, checked: Sequence[Column]) -> None:
    for column in checked:
        empty = rows[column.name] == "" if column.text else np.isnan(rows[column.name])
        rows.refuse(empty, column.name, "it is empty" + " or not a number" * (not column.text) + ". Fill it in.")


def _in_order(rows: Rows, axes: Sequence[Column]) -> Rows:
    """Sorted by the first of `axes` and then by the second, which must agree with it."""
    _check_limits(rows, axes)
    rows = rows.take(np.lexsort([rows[axis.name] for axis in reversed(axes)]))
    steps = np.array([np.diff(rows[axis.name], prepend=-1) for axis in axes])
    noun = "cycle" if axes[0] == CYCLE else "day"
    rows.refuse((steps == 0).all(axis=0), axes[0].name, f"the table has {noun} {{:g}} twice. Keep one of those rows.")
    rows.refuse(steps[-1] < 0, axes[-1].name, "day {:g} is before that of an earlier cycle. Count both from the start.")
    return rows


def _check_scale(rows: Rows, column: Column, typical_ah: float, nominal_capacity_ah: float, least_share: float) -> None:
    if not least_share < typical_ah / nominal_capacity_ah < 1.3:
        raise InputError(
            f"{rows.place(0, column.name)}: it starts at {typical_ah:.4g} Ah, which does not fit a nominal "
            f"{nominal_capacity_ah:g} Ah. Check --capacity, and that the values are in Ah or their name has their unit."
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
    wanted = [_unflagged(CYCLE), DIRECTION, *columns.QV]
    rows = read_rows(path, [CELL, *wanted], [[column] for column in wanted])
    _check_one_cell(rows, np.isfinite(rows[CYCLE.name]))

    def table_of(some: Rows) -> Array:
        return np.column_stack([some[name] for name in (CYCLE.name, *QV_COLUMNS)])

    kinds = np.char.lower(rows[DIRECTION.name])
    usable = np.isin(kinds, _DIRECTIONS) & np.isfinite(table_of(rows)).all(axis=1)
    if not usable.any():
        raise InputError(f"{path} has no complete curve with direction 'charge' or 'discharge'. Mend it or omit --qv.")
    typical_ah = float(np.median(np.ptp(table_of(rows)[usable][:10, 1:], axis=1)))
    _check_scale(rows.take(usable), columns.QV[0], typical_ah, nominal_capacity_ah, 0.02)
    tables = {kind: table_of(_in_order(rows.take(usable & (kinds == kind)), [CYCLE])) for kind in _DIRECTIONS}
    return with_curves(history, tables, nominal_capacity_ah), int((~usable).sum())


def read_candidates(path: Path, nominal_capacity_ah: float) -> dict[str, tuple[Array, Array]]:
    """By name, the cycles and SoH of each of a user's capacity curves."""
    wanted = [columns.CANDIDATE, _unflagged(CYCLE), _unflagged(CAPACITY)]
    rows = read_rows(path, wanted, [[column] for column in wanted])
    _check_filled(rows, wanted)
    rows.refuse(rows[CAPACITY.name] < 0, CAPACITY.name, "{:g} is negative. Give the capacity in Ah.")
    names = rows[columns.CANDIDATE.name]
    found = {}
    for name in dict.fromkeys(names.tolist()):
        own = _in_order(rows.take(names == name), [CYCLE])
        if len(own) < 2:
            place = own.place(0, columns.CANDIDATE.name)
            raise InputError(f"{place}: candidate {name[:40]!r} has one row. A curve needs two or more.")
        _check_scale(own, CAPACITY, own[CAPACITY.name][0], nominal_capacity_ah, 0.25)
        found[name] = own[CYCLE.name], own[CAPACITY.name] / nominal_capacity_ah
    return found


def read_plan(path: Path, history: History) -> Plan:
    """A plan for the cell of `history`. One row with no cycle and no day holds from the present on."""
    conditions = [_unflagged(column) for column in _PLANNED.values()]
    rows = read_rows(path, [CELL, _unflagged(CYCLE), _unflagged(DAYS), *conditions], [conditions])
    _check_one_cell(rows, np.full(len(rows), True))
    given = {field: column for field, column in _PLANNED.items() if np.isfinite(rows[column.name]).any()}
    if not given:
        raise InputError(f"{path} has no numbers under {' or '.join(rows.found.values())}. Fill in what is to change.")
    starts = [axis for axis in (DAYS, CYCLE) if np.isfinite(rows[axis.name]).any()]
    _check_filled(rows, [*starts[:1], *given.values()])
    _check_limits(rows, list(given.values()))
    timed = [column for field, column in given.items() if field in ("temperature_c", "soc", PACE)]
    usable = [axis for axis in starts if (history.timed if axis == DAYS else history.counted)]
    if not history.timed and (timed or (starts and not usable)):
        name = rows.found[(timed or starts)[0].name]
        raise InputError(f"{path} plans by {name!r}, but the cell's table has no days. Add a 'days' column to that.")
    if not history.counted and ((PACE in given and rows[columns.PACE.name].any()) or (starts and not usable)):
        raise InputError(f"{path} counts cycles, but the cell's table has none. Add a 'cycle' column to that.")
    if not starts and len(rows) > 1:
        raise InputError(f"{path} has several rows, and no 'days' or 'cycle' to say when each begins. Add one.")
    if not usable:
        start = history.days[-1:] if history.timed else history.cycle[-1:] + 1
        return Plan(start, history.timed, {field: rows[column.name] for field, column in given.items()})
    _check_filled(rows, usable[:1])
    rows = _in_order(rows, usable[:1])
    if PACE in given and usable[0] == CYCLE:
        rows.refuse(rows[CYCLE.name] > history.cycle[-1] + 1, CYCLE.name, "a later pace goes by day. Give 'days'.")
    return Plan(rows[usable[0].name], usable[0] == DAYS, {field: rows[column.name] for field, column in given.items()})


def _unflagged(column: Column) -> Column:
    """The flags are for the table of capacities alone."""
    return replace(column, flag="", unit_flag="")
