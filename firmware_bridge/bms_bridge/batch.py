"""A log of any kind, as the code that audits, converts and replays it sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bms_bridge.sample import Sample, with_bms_soc


class Batch(NamedTuple):
    """Consecutive rows in our units and sign, with NaN for unknown. The counters are the instrument's own."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray
    temperature_c: np.ndarray
    counters_ah: tuple[np.ndarray, ...] = ()
    bms_soc: np.ndarray | None = None  # In all of a log's batches, or in none.

    def samples(self) -> Iterator[Sample]:
        unknown = np.isnan(self.temperature_c)
        columns: list[Any] = [column.data for column in self[:4]]
        if unknown.any():
            columns[3] = repeat(None) if unknown.all() else np.where(unknown, np.array(None), self.temperature_c)
        rows = zip(*columns, strict=False)
        plain = map(tuple.__new__, repeat(Sample), rows)  # Half the cost of calling Sample.
        if self.bms_soc is None or np.isnan(self.bms_soc).all():
            return plain
        return map(with_bms_soc, plain, self.bms_soc.tolist())


@dataclass
class Log:
    """`columns` and `units` are the file's own, by quantity. `warnings` and `facts` grow as the batches are read."""

    vendor: str
    container: str
    columns: dict[str, str]
    units: dict[str, str]
    sign: str
    batches: Iterator[Batch | None]
    warnings: list[str]
    facts: dict[str, Any] = field(default_factory=dict)
