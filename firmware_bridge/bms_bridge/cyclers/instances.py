"""One battery's rows, of a table in which several take turns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bms_bridge.cyclers.columns import named_positions
from bms_bridge.cyclers.format import Format
from bms_bridge.cyclers.names import squash
from bms_bridge.errors import InputError
from bms_bridge.tables.files import show_header
from bms_bridge.tables.table import Cells, Table, has_numbers

_NUMBERING = re.compile("inst|instance|(battery|batt?|pack|bms|device)(id|index|no|nr|num|number|name|address)")
_NAMING = re.compile("battery|pack|bms|device|tags")  # With numbers under them, these may well be measurements.
_MOST_LISTED = 20


def instance_column(table: Table, form: Format, battery: str | None) -> int | None:
    """The column that tells batteries apart. A name that only may do so counts if its first rows differ."""
    if battery and "=" in battery and (named := named_positions(table.header, battery.partition("=")[0])):
        return named[0]
    for at, key in enumerate(map(squash, table.header)):
        if re.fullmatch(form.instance, key):
            return at
        if _NUMBERING.fullmatch(key) or (_NAMING.fullmatch(key) and not has_numbers(table.head_of(at))):
            texts = table.head_of(at)
            if battery or 1 < len(set(texts)) <= len(texts) / 2:
                return at
    if battery and "=" in battery:
        raise InputError(f"{table.path} has no column for --battery {battery}. It has {show_header(table)}.")
    return None


def one_instance(table: Table, position: int, battery: str | None) -> Table:
    """The rows of that battery, or else of the lowest number, with a warning if there are others."""
    name = table.header[position]
    labels = [_label(row[position]) if position < len(row) and has_numbers(row) else "" for row in table.head]
    seen = dict.fromkeys(sorted(set(filter(None, labels)), key=lambda label: (not label.isalnum(), len(label), label)))
    if battery and named_positions([name], battery.partition("=")[0]):
        battery = battery.partition("=")[2]
    chosen = _label(battery) if battery else next(iter(seen), "")
    told = len(table.warnings)

    def listed() -> str:
        return ", ".join(list(seen)[:_MOST_LISTED]) + ", ..." * (len(seen) > _MOST_LISTED)

    def batches(numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Cells | None]:
        warning = ""
        for cells in table.batches(numbers, [*texts, position]):
            if cells is None:
                yield None
                continue
            written = {text: _label(text) for text in dict.fromkeys(cells.texts[position])}
            if len(seen) <= _MOST_LISTED:
                seen.update(dict.fromkeys(filter(None, written.values())))
            if len(seen) > 1 and not battery:
                if warning:
                    table.warnings.remove(warning)
                warning = (
                    f"'{name}' tells of several batteries: {listed()}. Only {chosen} was read; choose with --battery."
                )
                table.warnings.insert(told, warning)
            # A row with no label is kept, to be read or counted as unreadable.
            wanted = {text for text, label in written.items() if label in (chosen, "")}
            if len(wanted) == len(written):
                yield cells
            elif wanted:
                yield _rows(cells, [row for row, text in enumerate(cells.texts[position]) if text in wanted])
        if battery and chosen not in seen and len(seen) <= _MOST_LISTED:
            raise InputError(f"{table.path} has no battery '{battery}' under '{name}'. Choose from {listed()}.")

    head = [row for row, label in zip(table.head, labels, strict=True) if label == chosen]
    return replace(table, head=head or table.head, batches=batches)


def _label(text: str) -> str:
    """A workbook gives 1.0 for 1."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text.strip())[:80]


def _rows(cells: Cells, rows: list[int]) -> Cells:
    index = np.array(rows)
    return Cells(
        {at: values[index] for at, values in cells.numbers.items()},
        {at: [texts[row] for row in rows] for at, texts in cells.texts.items()},
        [cells.lines[row] for row in rows] if cells.lines else (),
    )
