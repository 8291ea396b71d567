"""Rows of columns that have fixed names."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bms_bridge.errors import InputError
from bms_bridge.tables.files import check_has_rows, open_file, read_table, show_header
from bms_bridge.tables.table import Table

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Column:
    name: str
    required: bool = False
    text: bool = False


def read_rows(path: Path, columns: Sequence[Column]) -> Iterator[Sequence[Any]]:
    """Yield one value per column. A number that is absent or unreadable is NaN; absent text is ""."""
    required = {_key(column.name) for column in columns if column.required}
    with open_file(path) as file:
        table = read_table(path, file, lambda names: len(required & set(map(_key, names))) / len(required))
        found = [(column, _locate(table, column)) for column in columns]
        check_has_rows(table)
        numbers = [at for column, at in found if at is not None and not column.text]
        texts = [at for column, at in found if at is not None and column.text]
        for cells in filter(None, table.batches(numbers, texts)):
            read: dict[int | None, list[Any]] = {at: values.tolist() for at, values in cells.numbers.items()}
            read |= {at: [text.strip() for text in cells.texts[at]] for at in texts}
            count = len(next(iter(read.values())))
            filled = (read.get(at) or ["" if column.text else math.nan] * count for column, at in found)
            yield from zip(*filled, strict=True)
    for warning in table.warnings:
        _log.warning("%s: %s", path, warning)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _locate(table: Table, column: Column) -> int | None:
    positions = [at for at, name in enumerate(table.header) if _key(name) == _key(column.name)]
    if len(positions) > 1:
        raise InputError(f"{table.path} has two columns named '{column.name}'. Remove or rename one.")
    if column.required and not positions:
        raise InputError(
            f"{table.path} has no column '{column.name}'; its header has {show_header(table)}. "
            "Add or rename the column, in the unit that its name gives."
        )
    return positions[0] if positions else None
