"""What the first rows of a table's other columns say of its units."""

from collections.abc import Mapping

import numpy as np

from bms_bridge.cyclers.columns import Choice
from bms_bridge.cyclers.names import Role, dimension_of, match
from bms_bridge.sense import HIGHEST_V
from bms_bridge.tables.series import SeriesTable
from bms_bridge.tables.table import Table
from bms_bridge.units import UNITS, Unit, find_unit

_LEAST_ROWS = 5
_SPREAD_ROWS = 100
_FAR = 5.0  # A wrong unit is at least ten times off.


def witness(table: Table, role: Role, rows: slice = slice(None)) -> tuple[str, np.ndarray] | None:
    """The name and the head, in our unit, of a column that is known by its name and states its unit."""
    if isinstance(table, SeriesTable):  # Its columns do not line up.
        return None
    dimension = dimension_of(role)
    assert dimension
    for known, at in sorted((known, at) for at, name in enumerate(table.known_as) if (known := match(role, name))):
        if unit := find_unit(dimension, known.unit or table.unit_under(at)):
            return table.header[at], table.head_numbers(at, rows) * unit.scale
    return None


def _spread(table: Table) -> slice:
    """Rows from all over the head. A few are enough for a ratio, and each costs time."""
    return slice(None, None, 1 + len(table.head) // _SPREAD_ROWS)


@np.errstate(all="ignore")
def usual_ratio(above: np.ndarray, below: np.ndarray) -> float | None:
    """Of the magnitudes, over the rows where neither is 0. None if there are few, or if they disagree."""
    ratios = np.abs(above / below)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if len(ratios) < _LEAST_ROWS:
        return None
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return float(middle) if high < 2 * low else None


@np.errstate(all="ignore")
def counted_seconds(table: Table, times: np.ndarray, current_a: np.ndarray) -> float | None:
    """The seconds in one unit of the time, as the charge that the file counts shows them."""
    if not (counter := witness(table, "counter") or witness(table, "discharged")):
        return None
    steps_ah = np.diff(counter[1])
    passed = np.diff(times) * (current_a[1:] + current_a[:-1]) / 2
    # A coarse counter stands still for many rows, so only sums will do. Its resets are left out.
    usable = (
        np.isfinite(steps_ah + passed) & (np.abs(counter[1][1:]) >= np.abs(counter[1][:-1])) & (counter[1][1:] != 0)
    )
    if np.count_nonzero(steps_ah[usable]) < _LEAST_ROWS:
        return None
    return float(3600 * np.abs(steps_ah[usable]).sum() / np.abs(passed[usable]).sum())


@np.errstate(all="ignore")
def checked_voltage_unit(table: Table, voltage: Choice, unit: Unit) -> Unit:
    """The file's energy over its charge is a voltage. Maccor can write millivolts under "Volts", which that shows."""
    energy = witness(table, "energy", _spread(table))
    counter = energy and witness(table, "counter", _spread(table))
    if not (energy and counter):
        return unit
    voltage_v = table.head_numbers(voltage.position, _spread(table)) * unit.scale
    ratio = usual_ratio(counter[1] * voltage_v, energy[1])
    if ratio is None or 1 / _FAR < ratio < _FAR:
        return unit
    finding = f"'{voltage.name}' is {ratio:.4g} times what '{energy[0]}' over '{counter[0]}' gives"
    if unit.symbol == "V" and 500 < ratio < 2000 and np.nanmax(voltage_v) > HIGHEST_V:
        table.warnings.append(f"{finding}, so it was read as mV. If that is wrong, give --voltage-unit.")
        return UNITS["voltage"]["mv"]
    table.warnings.append(f"{finding}. Check their units, and give --voltage-unit if the voltage's is wrong.")
    return unit


@np.errstate(all="ignore")
def power_doubt(table: Table, columns: Mapping[Role, tuple[Choice, Unit]]) -> str | None:
    """A warning, if the file's own power is far from the voltage times the current."""
    if not (power := witness(table, "power", _spread(table))):
        return None
    voltage_v, current_a = (
        table.head_numbers(choice.position, _spread(table)) * unit.scale
        for choice, unit in (columns["voltage"], columns["current"])
    )
    ratio = usual_ratio(voltage_v * current_a, power[1])
    if ratio is None or 1 / _FAR < ratio < _FAR:
        return None
    return f"The voltage times the current is {ratio:.4g} times '{power[0]}'. Check --voltage-unit and --current-unit."
