"""State of health from successive capacity measurements, and their record over the cell's life."""

import math
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple

from bms_runtime.features.curves import EARLY_CYCLES
from bms_runtime.features.history import History
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.anticipation import Anticipation, Glimpse
from bms_runtime.tracking.cycling import Curve, common_curves
from bms_runtime.tracking.discharge import Discharge, Duty

MAX_RECORDS, MAX_CURVES = 512, 16
GLIMPSE_CHARGE = 0.12
_OVERDUE_CYCLES = 2.0


class Record(NamedTuple):
    cycles: float
    soh: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_rate_c: float
    charge_rate_c: float | None = None
    efficiency: float | None = None
    relaxation_drop_v: float | None = None
    clock_s: float | None = None


@dataclass(slots=True)
class Health:
    cycles: float = 0.0
    soh: float | None = None
    variance: float = 0.0
    # How far this cell's SoH moves from one cycle to the next; learned, as cells differ tenfold.
    step_sigma: float = 0.008
    usual: Duty | None = None
    records: list[Record] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)  # Of the early cycles, which are those that the networks read.
    anticipation: Anticipation = field(default_factory=Anticipation)
    clock_s: float = 0.0  # With the gaps, as a pack that is switched off still has its days counted.

    @property
    def overdue(self) -> bool:
        """A pack that is only ever cycled a little must make do with shallow discharges."""
        return self.cycles - (self.records[-1].cycles if self.records else 0.0) >= _OVERDUE_CYCLES

    def sigma(self) -> float:
        """Of the next discharge's capacity."""
        since = self.cycles - self.records[-1].cycles if self.records else 0.0
        return math.sqrt(self.variance + self.step_sigma**2 * (since if since > 1.0 else 1.0))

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
            self.anticipation.learn(gain * (soh - self.soh), self.sigma())
            # Partial discharges lean on the same circuit, so many are no surer than the best of them.
            self.soh, self.variance = self.soh + gain * (soh - self.soh), min(prior, sigma**2)
            moved = min(1.25 * gain * surprise, 4 * self.step_sigma)
            self.step_sigma = max(self.step_sigma + 0.1 * (moved - self.step_sigma), 0.002)
            pairs = zip(astuple(self.usual), astuple(duty), strict=True)
            self.usual = Duty(*(old + 0.3 * (new - old) for old, new in pairs))
        self.records.append(
            Record(self.cycles, self.soh, resistance_ohm, temperature_c, self.usual.mean_c, clock_s=self.clock_s)
        )
        if len(self.records) > MAX_RECORDS:
            del self.records[_most_crowded([record.cycles for record in self.records[:-32]])]

    def glimpse(self, profile: CellProfile, discharge: Discharge) -> None:
        """Once in each discharge, when `GLIMPSE_CHARGE` has been drawn."""
        if self.soh is not None and self.records and discharge.deepest:
            voltage_v = discharge.sweep.voltage_at_v(profile, GLIMPSE_CHARGE / 1.5) if discharge.from_full else None
            idle_s, duty = self.clock_s - (self.records[-1].clock_s or self.clock_s), discharge.deepest.duty
            above_median = self.soh - median(record.soh for record in self.records[-5:])
            self.anticipation.glimpse(
                Glimpse(voltage_v, duty.mean_c, idle_s, duty.temperature_c), above_median, self.sigma()
            )

    def describe(self, discharge: Discharge) -> None:
        """Add to the latest record what else its cycle showed."""
        if charged := discharge.charged:
            self.records[-1] = self.records[-1]._replace(
                charge_rate_c=charged.rate_c,
                efficiency=discharge.efficiency(),
                relaxation_drop_v=charged.relaxation_drop_v,
            )
        if self.cycles <= EARLY_CYCLES and (curve := discharge.sweep.curve(self.cycles)):
            self.curves.append(curve)
            if len(self.curves) > MAX_CURVES:
                del self.curves[_most_crowded([curve.cycles for curve in self.curves])]

    def history(self) -> History:
        table = np.array(self.records, dtype=float).reshape(-1, len(Record._fields))
        columns = dict(zip(Record._fields, table.T, strict=True))
        return replace(
            History.of(columns.pop("cycles"), columns.pop("soh"), **columns), curves=common_curves(self.curves)
        )


def _most_crowded(cycles: list[float]) -> int:
    """Dropping it thins the past evenly, and keeps both ends."""
    return 1 + int(np.argmin(np.subtract(cycles[2:], cycles[:-2])))
