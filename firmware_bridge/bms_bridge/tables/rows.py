"""A small table, read whole, whose columns are found by their usual names."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_bridge.errors import InputError
from bms_bridge.tables.files import check_has_rows, open_file, read_table, show_header
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import Table, has_numbers, numbered
from bms_bridge.units import UNITS, Dimension, Unit, find_unit, symbols

_log = logging.getLogger(__name__)
_WITH_UNIT = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/([^()]+)|(%))")
_UNSPLIT = re.compile(r"[\t;,](?![^(\[]*[)\]])")
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")


@dataclass(frozen=True)
class Column:
    """`aliases` are patterns over a name's lower-case letters and digits, less its unit; the surest comes first."""

    name: str
    aliases: str = ""
    dimension: Dimension | None = None
    unit: str = ""  # What it is read into, and is taken to be in where the file does not say.
    text: bool = False
    count: bool = False  # Its numbers may have thousands separators.
    flag: str = ""  # What a user can name it with.
    unit_flag: str = ""


class Choice(NamedTuple):
    """What a user said of a column: its name or its number from 1, and its unit."""

    name: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Rows:
    """By the names of the columns asked for. An absent or unreadable number is NaN, and absent text is ""."""

    path: Path
    values: dict[str, np.ndarray]
    found: dict[str, str]  # The file's own names, of those columns that it has.
    lines: np.ndarray  # Or in a file that has none, the rows' numbers under the header.
    noun: str

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> "Rows":
        values = {name: column[rows] for name, column in self.values.items()}
        return Rows(self.path, values, self.found, self.lines[rows], self.noun)

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, {self.noun} {self.lines[row]}, column {self.found.get(name, name)[:60]!r}"

    def refuse(self, bad: np.ndarray, name: str, message: str) -> None:
        """Raise InputError for the first bad row, if there is one. `{}` in `message` stands for its value."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{self.place(row, name)}: {message.format(self[name][row])}")


def read_rows(
    path: Path,
    columns: Sequence[Column],
    required: Sequence[Sequence[Column]],
    choices: Mapping[str, Choice] = {},
    decimal_mark: str = "",
) -> Rows:
    """Read `columns`. The file must have one of each group in `required`, and any that `choices` names."""
    chosen = {column: choices.get(column.name, Choice()) for column in columns}

    def score(names: Sequence[str]) -> float:
        met = sum(any(_candidates(names, column, chosen[column]) for column in group) for group in required)
        # Names that hold a delimiter were split by the wrong one.
        return 0.0 if met < len(required) and any(map(_UNSPLIT.search, names)) else met / len(required)

    with open_file(path) as file:
        table = read_table(path, file, score, decimal_mark)
        if any(map(_BINARY.search, table.header)):
            raise InputError(f"{path} is a binary file of a kind that is not known. Export it as CSV.")
        places = {column: place for column in columns if (place := _locate(table, column, chosen[column]))}
        for group in required:
            if not set(group) & set(places):
                raise InputError(_lacking(table, group))
        check_has_rows(table)
        rows = _read(table, columns, {column: at for column, (at, _) in places.items()})
    for column, (at, written) in places.items():
        if not column.text:
            rows.values[column.name] = _converted(rows[column.name], table, column, at, chosen[column].unit or written)
    for warning in table.warnings:
        _log.warning("%s: %s", path, warning)
    return rows


def _lacking(table: Table, group: Sequence[Column]) -> str:
    names = " or ".join(f"'{column.name}'" for column in group)
    flags = " or ".join(column.flag for column in group if column.flag)
    fix = f"Rename the column, or name it with {flags}." if flags else "Add or rename the column."
    return f"{table.path} has no column {names}; its header has {show_header(table)}. {fix}"


@lru_cache(maxsize=4096)  # Each of a Q(V) table's 120 columns is sought among all its names.
def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _readings(name: str, column: Column) -> list[tuple[str, str]]:
    """The ways to part a name into a stem and a unit."""
    if stated := _WITH_UNIT.fullmatch(name[:80]):
        return [(_key(stated[1]), (stated[2] or stated[3] or stated[4] or "").strip())]
    key = _key(name)
    spellings = UNITS[column.dimension] if column.dimension else ()
    return [(key, ""), *((key.removesuffix(end), end) for end in spellings if key.endswith(end))]


def _candidates(names: Sequence[str], column: Column, choice: Choice) -> list[tuple[int, int, str]]:
    """The rank, position and written unit of each name that may be the column, the surest first."""
    if choice.name:
        places = [at for at, name in enumerate(names) if name == choice.name.strip()]
        places = places or [at for at, name in enumerate(names) if _key(name) == _key(choice.name) != ""]
        if not places and choice.name.isdecimal() and 0 < int(choice.name) <= len(names):
            places = [int(choice.name) - 1] * (not has_numbers(names) or list(names) == numbered(len(names)))
        return [(0, at, _unit_in(names[at], column)) for at in places]
    found = [(0, at, "") for at, name in enumerate(names) if _key(name) == _key(column.name) and "%" not in name]
    for rank, pattern in enumerate(() if found else [_key(column.name), *column.aliases.split()]):
        for at, name in enumerate(names):
            units = [unit for stem, unit in _readings(name, column) if re.fullmatch(pattern, stem)]
            # A name with an unknown unit, such as mAh/g, comes after all others.
            found += [(rank + 100 * _is_unknown(unit, column), at, unit) for unit in units[:1]]
    return sorted(found)


def _is_unknown(unit: str, column: Column) -> bool:
    return bool(unit and column.dimension and not find_unit(column.dimension, unit))


def _unit_in(name: str, column: Column) -> str:
    """Of a name that the user chose, whose stem may be anything."""
    if _WITH_UNIT.fullmatch(name[:80]):
        return _readings(name, column)[0][1]
    last = re.split(r"[\s_]", name)[-1]
    return last if column.dimension and find_unit(column.dimension, last) else ""


def _locate(table: Table, column: Column, choice: Choice) -> tuple[int, str] | None:
    found = _candidates(table.header, column, choice)
    if choice.name and not found:
        raise InputError(f"{table.path} has no column '{choice.name}' for {column.flag}. It has {show_header(table)}.")
    if not found:
        return None
    rank, at, unit = found[0]
    if len(found) > 1 and found[1][0] == rank:
        names = " and ".join(repr(table.header[place][:60]) for _, place, _ in found[:2])
        fix = f", or choose with {column.flag} NAME or NUMBER" if column.flag else ""
        raise InputError(f"{table.path} has two columns that may be '{column.name}': {names}. Remove one{fix}.")
    return at, unit or table.unit_under(at).strip("[]()- ")


def _read(table: Table, columns: Sequence[Column], places: Mapping[Column, int]) -> Rows:
    texts = [at for column, at in places.items() if column.text]
    numbers = [at for column, at in places.items() if not column.text]
    # A count is read last, when the other numbers have shown which mark is the decimal one.
    counts = [at for column, at in places.items() if column.count and table.container == "text" and len(numbers) > 1]
    batches = [cells for cells in table.batches([at for at in numbers if at not in counts], texts + counts) if cells]
    sizes = [len(next(iter(cells.numbers.values()))) for cells in batches]
    lined = all(cells.lines for cells in batches)
    lines = np.array([line for cells in batches for line in cells.lines]) if lined else np.arange(1, sum(sizes) + 1)
    values = {}
    for column in columns:
        at = places.get(column)
        if at is None:
            values[column.name] = np.full(len(lines), "" if column.text else np.nan)
        elif column.text or at in counts:
            cells = [text.strip() for batch in batches for text in batch.texts[at]]
            values[column.name] = np.array(cells) if column.text else _counts(table, cells, lines, at)
        else:
            values[column.name] = np.concatenate([np.empty(0), *(batch.numbers[at] for batch in batches)])
    found = {column.name: table.header[at] for column, at in places.items()}
    return Rows(table.path, values, found, lines, "line" if lined else "row")


def _counts(table: Table, cells: list[str], lines: np.ndarray, at: int) -> np.ndarray:
    numbers = Numbers(table.path, table.numbers.mark)
    numbers.learn(
        cells if not numbers.mark else (),
        False,
        lambda text: f", line {lines[cells.index(text)]}" if text in cells else "",
    )
    return numbers.column(cells, lambda row: f", line {lines[row]}, column {table.header[at][:60]!r}")


def _converted(values: np.ndarray, table: Table, column: Column, at: int, written: str) -> np.ndarray:
    values = np.where(np.isfinite(values), values, np.nan)
    if column.dimension is None:
        return values / 100 if written == "%" else values
    own = find_unit(column.dimension, column.unit) or Unit("")
    unit = find_unit(column.dimension, written) if written else own
    if unit is None:
        fix = f", or name its unit with {column.unit_flag}" if column.unit_flag else ""
        raise InputError(
            f"{table.path}: the unit {written[:20]!r} of column {table.header[at][:60]!r} is not one of "
            f"{symbols(column.dimension)}. Convert the column{fix}."
        )
    return values if unit == own else (values * unit.scale + unit.offset - own.offset) / own.scale
