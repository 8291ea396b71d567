"""Choosing a table's column for each quantity."""

from collections.abc import Sequence
from typing import NamedTuple

from bms_bridge.cyclers.names import Match, Role, dimension_of, match, squash, stated_unit
from bms_bridge.cyclers.pack_names import cell_positions
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.files import show_header
from bms_bridge.tables.numbers import unit_after
from bms_bridge.tables.table import Table
from bms_bridge.units import Unit, find_unit, symbols

_BY_UNIT_ALONE = 100  # The rank of a column that only its unit speaks for, behind every known name.
_ONE_ONLY = ("time", "voltage", "current", "power")


class Choice(NamedTuple):
    """`unit` is as written, and may be empty. `guessed` means that only the unit spoke for the column."""

    position: int
    name: str
    unit: str
    guessed: bool = False


def named_positions(names: Sequence[str], given: str) -> list[int]:
    """The columns of just that name, or failing that of its letters and digits."""
    positions = [at for at, name in enumerate(names) if name == given.strip()]
    return positions or [at for at, name in enumerate(names) if squash(name) == squash(given) != ""]


def _as_given(name: str, role: Role) -> Match:
    dimension = dimension_of(role)
    assert dimension
    return match(role, name) or Match(0, stated_unit(name, dimension))


def candidates(names: Sequence[str], role: Role, options: LogOptions) -> list[tuple[Match, int]]:
    """The best first."""
    dimension = dimension_of(role)
    if given := getattr(options, f"{role}_column", None):
        return [(_as_given(names[at], role), at) for at in named_positions(names, given)]
    found = [(known, at) for at, name in enumerate(names) if (known := match(role, name))]
    if not found and dimension and role in _ONE_ONLY:
        units = (stated_unit(name, dimension) for name in names)
        found = [(Match(_BY_UNIT_ALONE, unit), at) for at, unit in enumerate(units) if find_unit(dimension, unit)]
        if found and role == "voltage":
            cells = cell_positions(names)
            found = [pair for pair in found if pair[1] not in cells]
    return sorted(found, key=lambda pair: (pair[0].rank, pair[1]))


def is_named(table: Table, role: Role, options: LogOptions) -> bool:
    """Whether a flag or a column's name gives the quantity, and not only a unit."""
    by_flag = getattr(options, f"{role}_column")
    return bool(by_flag) or any(known.rank < _BY_UNIT_ALONE for known, _ in candidates(table.known_as, role, options))


def given_positions(table: Table, given: str, quantity: str) -> list[int]:
    """The columns that a flag names or numbers."""
    positions = named_positions(table.header, given)
    if not positions and given.isdecimal() and 0 < int(given) <= len(table.header):
        positions = [int(given) - 1]
    if not positions:
        raise InputError(f"{table.path} has no column '{given}' for --{quantity}-column. It has {show_header(table)}.")
    return positions


def choose(table: Table, role: Role, options: LogOptions) -> Choice | None:
    if given := getattr(options, f"{role}_column", None):
        found = [(_as_given(table.meaning(at), role), at) for at in given_positions(table, given, role)]
    else:
        found = candidates(table.known_as, role, options)
    if role not in _ONE_ONLY:
        found = [pair for pair in found if table.head_of(pair[1])] or found
    if not found:
        return None
    (best, at), rivals = found[0], found[1:]
    for rival, other in rivals:
        alike = rival == best or best.rank == _BY_UNIT_ALONE
        # BioLogic's <I> and <Ewe> are means of the column beside them.
        if role in _ONE_ONLY and alike and ("<" in table.header[at]) == ("<" in table.header[other]):
            raise InputError(
                f"{table.path} has two columns that may be the {role}: '{table.header[at]}' and "
                f"'{table.header[other]}'. Remove one, or for a log choose with --{role}-column NAME or NUMBER."
            )
    below = table.unit_under(at).strip("[]() ")
    dimension = dimension_of(role)
    suffix = unit_after(next(iter(table.head_of(at)), ""))
    if dimension and (after := find_unit(dimension, suffix)):
        below = "" if find_unit(dimension, best.unit) else suffix
        stated = find_unit(dimension, getattr(options, f"{dimension}_unit", None) or best.unit)
        table.numbers.units[at] = dimension, stated or after
    if dimension and not getattr(options, f"{dimension}_unit", None):
        named, listed = find_unit(dimension, best.unit), find_unit(dimension, below)
        if named and listed and named != listed:
            raise InputError(
                f"{table.path}: '{table.header[at]}' has the unit '{below}' under it. Mend the one that is wrong."
            )
    return Choice(at, table.header[at], best.unit or below.strip("-"), best.rank == _BY_UNIT_ALONE)


def unit_of(table: Table, role: Role, choice: Choice, options: LogOptions) -> Unit | None:
    """None where neither the file nor the user gives one."""
    dimension = dimension_of(role)
    assert dimension
    written = getattr(options, f"{dimension}_unit", None) or choice.unit
    unit = find_unit(dimension, written)
    if unit is None and written and (dimension != "temperature" or any(map(str.isalpha, written))):
        raise InputError(
            f"{table.path}: the unit '{written}' of '{choice.name}' is not one of {symbols(dimension)}. "
            f"Convert the column, or for a log name the unit with --{dimension}-unit."
        )
    if unit:
        table.numbers.units[choice.position] = dimension, unit
    return unit
