"""Logs that must be seen to their end before their first row is known."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from bms_bridge.batch import Batch, Columns, concatenated
from bms_bridge.errors import InputError
from bms_bridge.limits import check_held
from bms_bridge.tables.table import BATCH_ROWS, Table

_FALLING_SHARE = 0.9


def held(table: Table, batches: Iterable[Batch | None], why: str) -> Columns:
    """The whole log. `why` completes a sentence about the file."""
    parts = []
    values = 0
    for batch in batches:
        if batch is None:
            raise InputError(f"{table.path} {why}, so cannot be followed. Use `bms replay` on it.")
        parts.append(batch.columns())
        values += len(parts[-1]) * len(batch.time_s)
        check_held(table.path, values, why)
    return concatenated(parts)


def in_batches(columns: Columns) -> Iterator[Batch]:
    for start in range(0, len(columns.get("time_s", ())), BATCH_ROWS):
        yield Batch.of({name: values[start : start + BATCH_ROWS] for name, values in columns.items()})


def oldest_first(table: Table, batches: Iterator[Batch | None], absolute: bool) -> Iterator[Batch | None]:
    """A log whose first times nearly all fall is turned round. Dates then count from its oldest row."""
    start = list(islice(batches, 1))
    batches = chain(start, batches)
    if not any(batch and _falls(batch.time_s) for batch in start):
        yield from batches
        return
    columns = {name: values[::-1] for name, values in held(table, batches, "has its newest row first").items()}
    if absolute:
        columns["time_s"] = np.round(columns["time_s"] - np.nanmin(columns["time_s"]), 6)
    table.notes.append("The newest row comes first, so the rows were read from the last.")
    yield from in_batches(columns)


def _falls(time_s: np.ndarray) -> bool:
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    return bool(np.count_nonzero(steps_s < 0) >= max(2, _FALLING_SHARE * np.count_nonzero(steps_s)))
