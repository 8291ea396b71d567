"""Which column gives the cell's temperature, and which of its values are measurements."""

import re
from collections.abc import Container

import numpy as np

from bms_bridge.cyclers.columns import Choice, candidates, choose
from bms_bridge.cyclers.names import squash
from bms_bridge.cyclers.pack_names import pack_name
from bms_bridge.options import LogOptions
from bms_bridge.sampler import PROBE
from bms_bridge.tables.table import Table

_LIKE_THE_WHOLE = ("avg|average|mean", "max|high")  # In order of preference.


def choose_temperature(table: Table, options: LogOptions, taken: Container[int]) -> Choice | None:
    """The best by name. If there is none, or it is unplugged, any probe on the cells that reads something.

    `taken` has the clock's columns, as `T` may be either.
    """
    named = choose(table, "temperature", options)
    if options.temperature_column or (named and named.position not in taken and not reads_zero(table, named.position)):
        return named
    units = {at: known.unit for known, at in candidates(table.known_as, "temperature", options)}
    probes = {at: part for at, name in enumerate(table.known_as) if (part := pack_name(name)) and part.kind == PROBE}
    units |= {at: probes[at].unit for at in sorted(probes, key=lambda at: _rank(table.known_as[at])) if at not in units}
    for at, unit in units.items():
        if at not in taken and np.nan_to_num(table.head_numbers(at)).any():
            below = table.unit_under(at).strip("[]() -")
            return Choice(at, table.header[at], unit or below)
    return named


def _rank(name: str) -> int:
    fitting = (rank for rank, words in enumerate(_LIKE_THE_WHOLE) if re.search(words, squash(name)))
    return next(fitting, len(_LIKE_THE_WHOLE))


def reads_zero(table: Table, position: int) -> bool:
    """As an input with no probe on it does."""
    texts = table.head_of(position)
    if not texts or table.numbers.glance(texts[:1], position)[0] != 0:
        return False
    return not np.nan_to_num(table.head_numbers(position)).any()


def measured(temperature_c: np.ndarray) -> np.ndarray:
    """Some cyclers write -9999 for a missing probe."""
    return np.where((temperature_c > -273) & np.isfinite(temperature_c), temperature_c, np.nan)
