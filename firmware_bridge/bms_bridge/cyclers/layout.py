"""From a table as its format lays it out to one battery's rows, under names that are known."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

from bms_bridge.cyclers.columns import candidates, is_named, named_positions
from bms_bridge.cyclers.fields import with_fields
from bms_bridge.cyclers.format import BATTERY, Format
from bms_bridge.cyclers.formats import is_own_header
from bms_bridge.cyclers.instances import instance_column, one_instance
from bms_bridge.cyclers.names import Role
from bms_bridge.cyclers.owners import (
    choose_owner,
    find_owners,
    is_outranked,
    owned_names,
    preferred,
    unowned_names,
    words_of,
)
from bms_bridge.options import LogOptions
from bms_bridge.tables.series import SeriesTable
from bms_bridge.tables.table import Score, Table

_PAIR: tuple[Role, ...] = ("voltage", "current")
_TIME: tuple[Role, ...] = ("time", "stamp")
_LOG: tuple[tuple[Role, ...], ...] = (_TIME, ("voltage",), ("current", "increment"))
_FLAGS = ("voltage_column", "current_column", "temperature_column", "soc_column")


def share_score(options: LogOptions, needed: Sequence[tuple[Role, ...]]) -> Score:
    """By the share of the needed quantities that a row names, each as any of its roles."""

    def score(names: Sequence[str]) -> float:
        return sum(any(candidates(names, role, options) for role in roles) for roles in needed) / len(needed)

    return score


def header_score(options: LogOptions) -> Score:
    """That of a log, whose header may also be a format's own, or have a battery's name in its columns."""
    by_share = share_score(options, _LOG)
    by_time = share_score(options, [_TIME])

    def score(names: Sequence[str]) -> float:
        share = by_share(names)
        if share == 1 or len(names) < len(_LOG):
            return share
        patterns = ("",) if options.battery else (BATTERY,)
        return 1 if is_own_header(names) or (by_time(names) and preferred(find_owners(names), patterns)) else share

    return score


def one_battery(table: Table, form: Format, options: LogOptions) -> tuple[Table, LogOptions]:
    """The options that come back name their columns as the table does."""
    is_series = isinstance(table, SeriesTable)
    if form.grouped:
        table = _stacked(table)
    if not is_series and (position := instance_column(table, form, options.battery)) is not None:
        table = one_instance(table, position, options.battery)
        options = replace(options, battery=None)
    table = with_fields(table, form)
    has_owners = is_series or form.grouped
    if has_owners or options.battery or not all(is_named(table, role, options) for role in _PAIR):
        options = _in_full(table, options) if has_owners else options
        table = replace(table, known_as=_owned(table, form, options, has_owners))
    return table, options


def _stacked(table: Table) -> Table:
    """A device's name may stand over only the first of its columns."""
    header = []
    group = ""
    for above, name in zip_longest(table.above[: len(table.header)], table.header, fillvalue=""):
        group = above.strip() or group
        header.append(f"{group} {name}".strip())
    return replace(table, header=header, known_as=header)


def _in_full(table: Table, options: LogOptions) -> LogOptions:
    """A flag may give only the end of a long name, such as an entity without its `sensor.`."""
    full: dict[str, Any] = {}
    for flag in _FLAGS:
        if (given := getattr(options, flag)) and not given.isdecimal() and not named_positions(table.header, given):
            end = words_of(given)
            fitting = [name for name in table.header if words_of(name)[-len(end) :] == end]
            full[flag] = fitting[0] if len(fitting) == 1 else given
    return replace(options, **full)


def _owned(table: Table, form: Format, options: LogOptions, has_owners: bool) -> list[str]:
    owners = find_owners(table.known_as)
    given = [text for role in _PAIR if (text := getattr(options, f"{role}_column"))]
    named = {at for text in given for at in named_positions(table.header, text)}
    named |= {int(text) - 1 for text in given if text.isdecimal()}
    if named and not options.battery:  # The rest of that device comes with the columns that the user chose.
        fitting = [owner for owner in owners if named <= set(owner.pair)]
        owner = fitting[0] if fitting else None
    else:
        owner = choose_owner(table.path, owners, form.owners, options.battery)
        # The only device with both may be a mains socket, beside a battery whose current has a sensor of its own.
        if owner and has_owners and not options.battery and is_outranked(owner, table.known_as):
            owner = None
    if owner:
        return owned_names(table.known_as, owner, owners)
    return unowned_names(table.known_as) if has_owners else table.known_as
