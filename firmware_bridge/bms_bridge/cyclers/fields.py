"""Giving a format's own columns their meanings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bms_bridge.cyclers.format import Field, Format
from bms_bridge.cyclers.names import match, squash
from bms_bridge.tables.table import Cells, Table

_OFFSET_TOLERANCE_C = 10.0


def with_fields(table: Table, form: Format) -> Table:
    """The table with each field known by its meaning, and its numbers as the field declares them."""
    if not form.fields:
        return table
    keys = [squash(name) for name in table.header]
    known_as = [""] * len(keys) if form.closed else list(table.known_as)
    fields: dict[int, Field] = {}
    meanings: set[str] = set()
    for field in form.fields:
        for at, key in enumerate(keys):
            if not (found := re.fullmatch(field.pattern, key)) or at in fields:
                continue
            meaning = found.expand(field.meaning)
            known_as[at] = ""
            if meaning not in meanings and _is_used(table, keys, at, field):
                known_as[at] = meaning
                meanings.add(meaning)
                fields[at] = field
    if any(field.offset for field in fields.values()):
        fields = _checked_offsets(table, known_as, fields)
    fields = {at: field for at, field in fields.items() if field.missing or field.magnitude or field.offset}

    def batches(numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Cells | None]:
        for cells in table.batches(numbers, texts):
            if cells:
                cells.numbers.update({at: _mended(cells.numbers[at], fields[at]) for at in numbers if at in fields})
            yield cells

    return replace(table, known_as=known_as, batches=batches)


def _is_used(table: Table, keys: list[str], position: int, field: Field) -> bool:
    if field.needs:
        key, pattern = field.needs
        return key in keys and any(re.match(pattern, text) for text in table.head_of(keys.index(key)))
    return not field.optional or bool(np.isfinite(_mended(table.head_numbers(position), field)).any())


def _mended(values: np.ndarray, field: Field) -> np.ndarray:
    values = np.where(np.isin(values, field.missing), np.nan, values)
    return (np.abs(values) if field.magnitude else values) - field.offset


def _checked_offsets(table: Table, known_as: list[str], fields: dict[int, Field]) -> dict[int, Field]:
    """Probes keep their offset only if they then agree with the temperature beside them."""
    probes = {at: field for at, field in fields.items() if field.offset}
    main = next((at for at in fields if at not in probes and match("temperature", known_as[at])), None)
    if main is not None:
        mended_c = np.array([_mended(table.head_numbers(at), field) for at, field in probes.items()])
        apart_c = mended_c - table.head_numbers(main)
        apart_c = apart_c[np.isfinite(apart_c)]
        if apart_c.size and abs(np.median(apart_c)) < _OFFSET_TOLERANCE_C:
            offset = next(iter(probes.values())).offset
            table.notes.append(f"The probes read {offset:g} over '{table.header[main]}', so that was taken off.")
            return fields
    return {at: field._replace(offset=0.0) for at, field in fields.items()}
