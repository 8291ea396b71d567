"""A table of one value to a row, as a table of one signal to a column."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from bms_bridge.cyclers.clock import Clock
from bms_bridge.cyclers.format import LongForm
from bms_bridge.cyclers.names import squash
from bms_bridge.errors import InputError
from bms_bridge.limits import MAX_SERIES, check_held
from bms_bridge.tables.numbers import unit_after
from bms_bridge.tables.series import SeriesTable, series_table
from bms_bridge.tables.table import Table
from bms_bridge.units import UNITS, find_unit, own_unit

_NO_NAMES = ("", "value")


def widened(table: Table, form: LongForm, clock: Clock) -> SeriesTable:
    """The file is held whole, as exports list one signal after the other."""
    value_at = _positions(table, form.value)[0]
    key_ats = list(dict.fromkeys(at for pattern in form.keys for at in _positions(table, pattern)))
    unit_ats = _positions(table, form.unit)
    label_ats = list(dict.fromkeys(key_ats + unit_ats))
    indices: dict[tuple[str, ...], int] = {}
    suffix_units: dict[int, str] = {}
    parts = []
    held = 0
    for cells in table.batches([*clock.numbers, value_at], [*clock.texts, *label_ats, value_at]):
        if cells is None:
            raise InputError(f"{table.path} has one value to a row, so cannot be followed. Use `bms replay` on it.")
        labels = zip(*(_tidied(cells.texts[at]) for at in label_ats), strict=True)
        signals = np.array([indices.setdefault(label, len(indices)) for label in labels])
        if len(indices) > MAX_SERIES:
            raise InputError(f"{table.path} has over {MAX_SERIES:,} signals. Export only the battery's.")
        values = cells.numbers[value_at].copy()
        for row in np.flatnonzero(np.isnan(values)).tolist():
            values[row], symbol = _with_unit(table, cells.texts[value_at][row], cells.line_of(row))
            if symbol:
                suffix_units[signals[row]] = symbol
        parts.append(np.stack([signals, clock.read(cells), values]))
        held += parts[-1].size
        check_held(table.path, held, "has one value to a row")
    signals, time_s, values = np.hstack([np.empty((3, 0)), *parts])
    if not np.isfinite(time_s).any():
        raise InputError(f"{table.path} has no readable time under '{clock.name}'. Name another with --time-column.")
    names = []
    units = []
    for label, index in indices.items():
        texts = dict(zip(label_ats, label, strict=True))
        unit_at = next((at for at in unit_ats if at not in key_ats or _is_unit(texts[at])), None)
        names.append(".".join(texts[at] for at in key_ats if at != unit_at and texts[at] not in _NO_NAMES))
        units.append(suffix_units.get(index) or ("" if unit_at is None else texts[unit_at]))

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        rows = signals == index
        return time_s[rows], values[rows]

    wide = series_table(table.path, table.container, [clock.name, *names], units, load)
    wide.warnings = table.warnings
    if untimed := np.count_nonzero(~np.isfinite(time_s)):
        table.warnings.append(f"Rows that lack a readable time under '{clock.name}': {untimed:,}.")
    return wide


def _positions(table: Table, pattern: str) -> list[int]:
    return [at for at, name in enumerate(table.header) if re.fullmatch(pattern, squash(name))]


def _tidied(texts: Sequence[str]) -> Iterator[str]:
    """A stray space must not make two signals of one."""
    tidy = {text: unicodedata.normalize("NFC", text).strip() for text in set(texts)}
    return map(tidy.__getitem__, texts)


def _is_unit(text: str) -> bool:
    return len(text) <= 4 and (text == "%" or any(find_unit(dimension, text) for dimension in UNITS))


def _with_unit(table: Table, text: str, where: str) -> tuple[float, str]:
    """A number such as "800 mA" in our unit, and that unit. A word such as "unavailable" is NaN."""
    if suffix := unit_after(text):
        value = table.numbers.parse(text.strip().removesuffix(suffix), where)
        if suffix == "%":
            return value, suffix
        for dimension in UNITS:
            if unit := find_unit(dimension, suffix):
                return unit.expressed_in(own_unit(dimension), value), own_unit(dimension).symbol
    return np.nan, ""
