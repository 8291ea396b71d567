"""Excel and OpenDocument workbooks."""

import datetime as dt
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from bms_bridge.errors import InputError, library_errors, needs_extra
from bms_bridge.tables.header import Header, find_header
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import BATCH_ROWS, HEAD_ROWS, Cells, Score, Table

_MAX_CELLS = 50_000_000
_DAY_ZERO = dt.datetime(1899, 12, 31)


def cell_text(value: Any) -> str:
    if type(value) is dt.date:
        value = dt.datetime.combine(value, dt.time())
    if isinstance(value, dt.datetime) and value.year < 1902:  # A duration of over a day, shown as a date.
        value = value - _DAY_ZERO
    if isinstance(value, dt.timedelta):
        return f"0:0:{value.total_seconds():f}"
    return "" if value is None or value != value else str(value)


def check_extent(path: Path, archive: zipfile.ZipFile) -> None:
    """The library lays out the whole rectangle, however few of its cells are filled."""
    for name in archive.namelist():
        with archive.open(name) as part:
            corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', part.read(4096))
        width = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1])) if corner else 0
        if corner and width * int(corner[2]) > _MAX_CELLS:
            raise InputError(f"{path} has a sheet of over {_MAX_CELLS:,} cells. Export it as CSV, which streams.")


def workbook_table(path: Path, score: Score, numbers: Numbers) -> Table:
    """The longest sheet that has the columns, and any others with the same header, which carry on from it."""
    with needs_extra("excel", "Reading a workbook"):
        from python_calamine import CalamineWorkbook

    sheets: list[tuple[Header, Any]] = []
    with library_errors(path, "workbook"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        for sheet in map(book.get_sheet_by_name, book.sheet_names):
            rows = ({"": list(map(cell_text, row))} for row in sheet.iter_rows()) if sheet.height else ()
            if found := find_header(rows, score):
                sheets.append((found, sheet))
    if not sheets:
        raise InputError(f"{path} is empty. Export it again, with a header row and data.")
    header, _ = max(sheets, key=lambda pair: (pair[0].score, pair[1].height))
    parts = [(found.start, sheet) for found, sheet in sheets if found.names == header.names]
    nested = not any(header.names[:2])

    def records() -> Iterator[list[Any]]:
        rows = chain.from_iterable(islice(sheet.iter_rows(), start, None) for start, sheet in parts)
        return (row for row in rows if row.count("") < len(row) and not (nested and row[:2] != ["", ""]))

    def batches(wanted: Sequence[int], texts: Sequence[int]) -> Iterator[Cells]:
        rows = records()
        while batch := list(islice(rows, BATCH_ROWS)):
            read = {at: _numbers([row[at] for row in batch], numbers, at) for at in wanted}
            yield Cells(read, {at: [cell_text(row[at]) for row in batch] for at in texts})

    head = [list(map(cell_text, row)) for row in islice(records(), HEAD_ROWS)]
    table = Table(path, "workbook", header.names, head, batches, numbers, header.units, " ".join(book.sheet_names))
    table.above = list(header.above)
    if len(parts) > 1:
        table.warnings.append(f"The sheets {', '.join(sheet.name for _, sheet in parts)} were read as one log.")
    return table


def _numbers(values: list[Any], numbers: Numbers, position: int) -> np.ndarray:
    return np.array(
        [value if type(value) in (int, float) else numbers.parse(str(value), "", position) for value in values], float
    )
