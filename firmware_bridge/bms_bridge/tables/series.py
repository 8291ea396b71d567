"""Signals that each have their own times, laid side by side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np

from bms_bridge.limits import check_held
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import BATCH_ROWS, HEAD_ROWS, Cells, Table

# Where a signal says that it has no value. NaN only means that it said nothing at that time.
UNAVAILABLE = np.inf

# From a signal's index, its times in seconds and its values.
Load = Callable[[int], tuple[np.ndarray, np.ndarray]]


@dataclass
class SeriesTable(Table):
    """The time, then a column for each signal. Only those that are asked for are loaded, so the head is by column."""

    load: Load = field(kw_only=True)

    def head_of(self, position: int) -> list[str]:
        return list(map(repr, self.head_numbers(position).tolist()))

    def head_numbers(self, position: int, rows: slice = slice(None)) -> np.ndarray:
        values = self.load(position - 1)[1] if position else np.zeros(1)
        return values[np.isfinite(values)][:HEAD_ROWS][rows]


def series_table(path: Path, container: str, header: list[str], units: list[str], load: Load) -> SeriesTable:
    """`header` begins with the time's name. `units` and `load` are for the signals alone."""
    held = 0

    @cache
    def sorted_signal(index: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal held
        time_s, values = load(index)
        held += 2 * len(values)
        check_held(path, held, "has signals to join by time")
        order = np.argsort(time_s, kind="stable")[: np.count_nonzero(~np.isnan(time_s))]
        return time_s[order], np.where(np.isnan(values), UNAVAILABLE, values)[order]

    batches = partial(_batches, sorted_signal)
    table = SeriesTable(path, container, header, [["0"]], batches, Numbers(path), ["s", *units], load=sorted_signal)
    table.known_as = ["Test Time / s", *header[1:]]
    return table


def _batches(load: Load, numbers: Sequence[int], texts: Sequence[int]) -> Iterator[Cells]:
    signals = {at: load(at - 1) for at in (*numbers, *texts) if at}
    all_s = np.unique(np.concatenate([time_s for time_s, _ in signals.values()]))
    for start in range(0, len(all_s), BATCH_ROWS):
        rows_s = all_s[start : start + BATCH_ROWS]
        columns = {0: rows_s}
        for at, (time_s, values) in signals.items():
            part = slice(np.searchsorted(time_s, rows_s[0]), np.searchsorted(time_s, rows_s[-1], "right"))
            columns[at] = np.full(len(rows_s), np.nan)
            columns[at][np.searchsorted(rows_s, time_s[part])] = values[part]
        yield Cells({at: columns[at] for at in numbers}, {at: list(map(repr, columns[at].tolist())) for at in texts})
