"""A log of any kind, as the code that audits, converts and replays it sees it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from bms_bridge.sample import Sample, new_sample
from bms_bridge.sampler import BMS_SOC, CELL_MAX, CELL_MIN, layout_of

Columns = dict[str, np.ndarray]
_COUNTER = "counter_ah."


class Batch(NamedTuple):
    """Consecutive rows in our units and sign, with NaN for unknown. The counters are the instrument's own."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray
    temperature_c: np.ndarray
    counters_ah: tuple[np.ndarray, ...] = ()
    bms_soc: np.ndarray | None = None  # In all of a log's batches, or in none.
    signals: Mapping[str, np.ndarray] = MappingProxyType({})  # Cells, probes and flags. A later batch may have more.

    def columns(self) -> Columns:
        """All of it by name, for code that treats every quantity alike. `of` is the way back."""
        named = dict(zip(self._fields, self[:4], strict=False))
        named |= {f"{_COUNTER}{number}": values for number, values in enumerate(self.counters_ah)}
        return named | ({} if self.bms_soc is None else {BMS_SOC: self.bms_soc}) | dict(self.signals)

    @staticmethod
    def of(columns: Columns) -> "Batch":
        rest = dict(columns)
        time_s, voltage_v, current_a, temperature_c = map(rest.pop, Batch._fields[:4])
        counters_ah = tuple(rest.pop(name) for name in columns if name.startswith(_COUNTER))
        return Batch(time_s, voltage_v, current_a, temperature_c, counters_ah, rest.pop(BMS_SOC, None), rest)

    def samples(self) -> Iterator[Sample]:
        unknown = np.isnan(self.temperature_c)
        columns: list[Any] = [column.data for column in self[:4]]
        if unknown.any():
            columns[3] = repeat(None) if unknown.all() else np.where(unknown, np.array(None), self.temperature_c)
        rows = zip(*columns, strict=False)
        if not (extras := self._extras()):
            return map(tuple.__new__, repeat(Sample), rows)  # Half the cost of calling Sample.
        found: list[dict[str, Any]] = [{} for _ in range(len(self.time_s))]
        for name, column in extras.items():
            for known, value in zip(found, column, strict=True):
                if value is not None:
                    known[name] = value
        return map(new_sample, rows, found)

    def _extras(self) -> dict[str, list[Any]]:
        """By a sample's attribute, its value in each row, or None."""
        extras = {name: _or_none(self.signals[name]) for name in (CELL_MIN, CELL_MAX) if name in self.signals}
        if self.bms_soc is not None and not np.isnan(self.bms_soc).all():
            extras[BMS_SOC] = _or_none(np.where((self.bms_soc >= 0) & (self.bms_soc <= 1), self.bms_soc, np.nan))
        cells, probes, flags = layout_of(tuple(self.signals))
        if cells:
            cells_v = self._rows(cells)
            empty = np.isnan(cells_v).all(axis=1).tolist()
            extras["cell_voltages_v"] = [None if none else row for row, none in zip(cells_v, empty, strict=True)]
        if probes:
            extras["probes_c"] = list(map(tuple, self._rows(probes).tolist()))
        if flags:
            extras["flags"] = [
                {name: state for name, state in zip(flags, row, strict=True) if not math.isnan(state)} or None
                for row in self._rows(flags).tolist()
            ]
        return extras

    def _rows(self, names: tuple[str, ...]) -> np.ndarray:
        unknown = np.full(len(self.time_s), np.nan)
        return np.stack([self.signals.get(name, unknown) for name in names], axis=1)


def concatenated(parts: Sequence[Columns]) -> Columns:
    """A signal that some parts lack is unknown there."""
    names = dict.fromkeys(name for part in parts for name in part)
    unknowns = [np.full(len(part["time_s"]), np.nan) for part in parts]
    pairs = list(zip(parts, unknowns, strict=True))
    return {name: np.concatenate([part.get(name, unknown) for part, unknown in pairs]) for name in names}


def _or_none(values: np.ndarray) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), values).tolist()


@dataclass
class Log:
    """`columns` and `units` are the file's own, by quantity. The last four grow as the batches are read.

    `notes` say what was done to read it rightly. `flaws` has the place of the first row that could not be read.
    """

    vendor: str
    container: str
    columns: dict[str, str]
    units: dict[str, str]
    sign: str
    batches: Iterator[Batch | None]
    warnings: list[str]
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    flaws: list[str] = field(default_factory=list)
