"""The column of a table that holds a BMS's own SoC."""

import re
from collections.abc import Container, Sequence

import numpy as np

from bms_bridge.bms_soc import SOC_SYMBOLS, SocScale, name_rank, soc_symbol, split_name
from bms_bridge.cyclers.columns import given_positions
from bms_bridge.cyclers.names import squash
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.series import UNAVAILABLE, SeriesTable
from bms_bridge.tables.table import Table, has_numbers

_REFERENCE = re.compile("reference(soc|stateofcharge)")
_OUR_BAND = {"soc_lo", "soc_hi"}
_FIX = "Name its unit with --soc-unit."


class SocColumn:
    """It is read as text, apart from the other numbers, so that nothing in it can get a log refused."""

    def __init__(self, table: Table, position: int, symbol: str | None) -> None:
        self.position = position
        self.name = table.header[position]
        self.scale = SocScale(self.name, symbol, _FIX)
        self._numbers = Numbers(table.path, ".")
        self._warnings = table.warnings
        self._told: str | None = None
        self._marks_unavailable = isinstance(table, SeriesTable)

    def read(self, texts: Sequence[str]) -> np.ndarray:
        # No SoC has thousands, so a comma marks decimals.
        plain = [text.replace(",", ".").replace("%", "") for text in texts]
        written = self._numbers.column(plain, lambda _: "")
        soc = self.scale.fractions(written)
        if self._marks_unavailable:
            soc[written == UNAVAILABLE] = UNAVAILABLE
        # A followed file has no end to wait for, so the warning is kept up to date.
        if self._told:
            self._warnings.remove(self._told)
        self._told = self.scale.doubt
        if self._told:
            self._warnings.append(self._told)
        return soc


def find_soc_column(table: Table, options: LogOptions, taken: Container[int]) -> SocColumn | None:
    """`taken` has the positions of the columns that are read as something else."""
    position = _named(table, options.soc_column) if options.soc_column else _recognised(table, taken)
    if position is None:
        return None
    if options.soc_unit:
        return SocColumn(table, position, soc_symbol(options.soc_unit))
    units = _stated_units(table, position)
    symbols = {soc_symbol(unit) for unit in units}
    if None not in symbols and len(symbols) <= 1:
        return SocColumn(table, position, next(iter(symbols), None))
    problem = f"'{table.header[position]}' is in {' and '.join(map(repr, units))}, not in one of {SOC_SYMBOLS}"
    if options.soc_column:
        raise InputError(f"{table.path}: {problem}. {_FIX}")
    table.warnings.append(f"{problem}, so it was not taken as the BMS's SoC. {_FIX}")
    return None


def _named(table: Table, given: str) -> int:
    positions = given_positions(table, given, "soc")
    if len(positions) > 1:
        raise InputError(f"{table.path} has {len(positions)} columns like '{given}'. Give --soc-column its number.")
    name = table.header[positions[0]]
    if _REFERENCE.match(squash(name)):
        raise InputError(
            f"{table.path}: '{name}' is the truth that estimates are scored against, not a BMS's own SoC. "
            "Leave out --soc-column."
        )
    return positions[0]


def _recognised(table: Table, taken: Container[int]) -> int | None:
    ranks = {at: rank for at, name in enumerate(table.known_as) if (rank := name_rank(name)) is not None}
    # In the rows that `bms replay` writes, `soc` is our own estimate.
    ours = _OUR_BAND.issubset(table.header)
    found = [at for at in ranks if at not in taken and not (ours and table.header[at] == "soc")]
    found = [at for at in found if has_numbers(table.head_of(at))] or found
    if not found:
        return None
    best, *rivals = sorted(found, key=ranks.__getitem__)
    if rivals and ranks[rivals[0]] == ranks[best]:
        table.warnings.append(
            f"'{table.header[best]}' (column {best + 1}) was taken as the BMS's SoC, and not "
            f"'{table.header[rivals[0]]}' (column {rivals[0] + 1}). Check, or give --soc-column."
        )
    return best


def _stated_units(table: Table, position: int) -> list[str]:
    """Those in the name, under it and after the numbers."""
    in_name = split_name(table.meaning(position))[1]
    below = table.unit_under(position).strip("[]() -")
    after = "%" if any("%" in text for text in table.head_of(position)) else ""
    return [unit for unit in dict.fromkeys((in_name, below, after)) if unit]
