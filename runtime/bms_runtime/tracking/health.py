"""State of health from successive capacity measurements, and their record over the cell's life."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bms_runtime.features.history import History
from bms_runtime.tracking.discharge import Duty

MAX_RECORDS = 512


class Record(NamedTuple):
    cycles: float
    soh: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_rate_c: float


@dataclass
class Health:
    cycles: float = 0.0
    soh: float | None = None
    variance: float = 0.0
    # How far this cell's SoH moves from one cycle to the next; learned, as cells differ tenfold.
    step_sigma: float = 0.008
    usual: Duty | None = None
    records: list[Record] = field(default_factory=list)

    def sigma(self) -> float:
        """Of the next discharge's capacity."""
        since = self.cycles - self.records[-1].cycles if self.records else 0.0
        return math.sqrt(self.variance + self.step_sigma**2 * max(since, 1.0))

    def add(
        self, soh: float, sigma: float, duty: Duty, resistance_ohm: float | None, temperature_c: float | None
    ) -> None:
        if self.soh is None or self.usual is None:
            self.soh, self.variance, self.usual = soh, sigma**2, duty
        else:
            surprise = abs(soh - self.soh)
            # A precise measurement far from the old value is believed: rest and cold do move capacity.
            prior = self.sigma() ** 2 + max(surprise**2 / 16 - sigma**2, 0)
            gain = prior / (prior + sigma**2)
            # Partial discharges lean on the same circuit, so many are no surer than the best of them.
            self.soh, self.variance = self.soh + gain * (soh - self.soh), min(prior, sigma**2)
            moved = min(1.25 * gain * surprise, 4 * self.step_sigma)
            self.step_sigma = max(self.step_sigma + 0.1 * (moved - self.step_sigma), 0.002)
            self.usual = Duty(*(old + 0.3 * (new - old) for old, new in zip(self.usual, duty, strict=True)))
        self.records.append(Record(self.cycles, self.soh, resistance_ohm, temperature_c, self.usual.mean_c))
        if len(self.records) > MAX_RECORDS:
            self._drop_most_crowded()

    def history(self) -> History:
        cycles, soh, *others = np.array(self.records, dtype=float).reshape(-1, len(Record._fields)).T
        return History.of(cycles, soh, **dict(zip(Record._fields[2:], others, strict=True)))

    def _drop_most_crowded(self) -> None:
        """Thins the past evenly, and keeps the first record and the latest ones."""
        cycles = np.array([record.cycles for record in self.records[:-32]])
        del self.records[1 + int(np.argmin(cycles[2:] - cycles[:-2]))]
