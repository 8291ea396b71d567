"""State of health from successive capacity measurements, and their record over the cell's life."""

import math
from dataclasses import dataclass, field, replace
from statistics import median

import msgspec
import numpy as np
from msgspec.structs import astuple

from bms_runtime.cell.profile import CellProfile
from bms_runtime.soh import tuning
from bms_runtime.soh.capacity import Discharge, OperatingPoint
from bms_runtime.soh.capacity_rls import CapacityRls, EarlyReading
from bms_runtime.soh.exposure import Exposure
from bms_runtime.soh.history import EARLY_CYCLES, History, Since
from bms_runtime.soh.qv import QvCurve, common_curves

MAX_RECORDS = 512
MAX_CURVES = 16
DAY_S = 86_400.0


class HealthRecord(msgspec.Struct, frozen=True, gc=False):
    """One measurement of capacity, and what else its cycle showed."""

    cycles: float
    soh: float
    resistance_ohm: float | None
    temperature_c: float | None
    discharge_c_rate: float
    charge_c_rate: float | None = None
    efficiency: float | None = None
    relaxation_drop_v: float | None = None
    clock_s: float | None = None
    soh_sigma: float | None = None
    depth: float | None = None  # The share of the capacity that the discharge drew.
    # Over the time since the record before.
    mean_temperature_c: float | None = None
    mean_soc: float | None = None


class UseMark(msgspec.Struct, frozen=True, gc=False):
    """The point in a pack's use that life is forecast from, and the mean conditions since the latest record."""

    clock_s: float
    cycles: float
    temperature_c: float | None
    soc: float | None


@dataclass(slots=True)
class Health:
    cycles: float = 0.0
    soh: float | None = None
    variance: float = 0.0
    # How far this cell's SoH moves from one cycle to the next; learned, as cells differ tenfold.
    step_sigma: float = tuning.FIRST_STEP_SIGMA
    usual: OperatingPoint | None = None
    records: list[HealthRecord] = field(default_factory=list)
    curves: list[QvCurve] = field(default_factory=list)  # Of the early cycles, which are those that the networks read.
    rls: CapacityRls = field(default_factory=CapacityRls)
    clock_s: float = 0.0  # With the gaps, as a pack that is switched off still has its days counted.
    exposure: Exposure = field(default_factory=Exposure)
    mark: UseMark | None = None  # Set by each record, and again after each day without one.

    @property
    def overdue(self) -> bool:
        """Whether the pack must make do with a shallow discharge."""
        return self.cycles - (self.records[-1].cycles if self.records else 0.0) >= tuning.OVERDUE_CYCLES

    def sigma(self) -> float:
        """The standard deviation of the next discharge's capacity."""
        since = self.cycles - self.records[-1].cycles if self.records else 0.0
        return math.sqrt(self.variance + self.step_sigma**2 * (since if since > 1.0 else 1.0))

    def expose(self, soc: float, temperature_c: float | None) -> None:
        exposure = self.exposure
        exposure.add(self.clock_s, soc, temperature_c)
        if self.mark and self.clock_s - self.mark.clock_s >= DAY_S:
            self.mark = UseMark(self.clock_s, self.cycles, exposure.temperature_c, exposure.soc)

    def add(
        self, soh: float, sigma: float, load: OperatingPoint, resistance_ohm: float | None, temperature_c: float | None
    ) -> None:
        """Take a measurement of capacity, and record the SoH that follows."""
        if self.soh is None or self.usual is None:
            self.soh = soh
            self.variance = sigma**2
        else:
            innovation = soh - self.soh
            # A precise measurement far from the old value is believed: rest and cold do move capacity.
            prior_variance = self.sigma() ** 2 + max(innovation**2 / 16 - sigma**2, 0)
            gain = prior_variance / (prior_variance + sigma**2)
            self.rls.learn(gain * innovation, self.sigma())
            self.soh += gain * innovation
            # Partial discharges lean on the same circuit, so many are no surer than the best of them.
            self.variance = min(prior_variance, sigma**2)
            moved = min(1.25 * gain * abs(innovation), 4 * self.step_sigma)
            self.step_sigma = max(self.step_sigma + 0.1 * (moved - self.step_sigma), tuning.LEAST_STEP_SIGMA)
        self._record(load, resistance_ohm, temperature_c)

    def add_pooled(
        self, soh: float, sigma: float, load: OperatingPoint, resistance_ohm: float | None, temperature_c: float | None
    ) -> None:
        """Record a SoH that already rests on all the cycles so far."""
        self.soh = soh
        self.variance = sigma**2
        self.rls.forget()
        self._record(load, resistance_ohm, temperature_c)

    def _record(self, load: OperatingPoint, resistance_ohm: float | None, temperature_c: float | None) -> None:
        assert self.soh is not None
        pairs = zip(astuple(self.usual or load), astuple(load), strict=True)
        self.usual = OperatingPoint(*(old + tuning.USUAL_LOAD_GAIN * (new - old) for old, new in pairs))
        c_rate = self.usual.mean_c_rate
        exposure = self.exposure
        self.records.append(
            HealthRecord(
                *(self.cycles, self.soh, resistance_ohm, temperature_c, c_rate),
                clock_s=self.clock_s,
                soh_sigma=math.sqrt(self.variance),
                mean_temperature_c=exposure.temperature_c,
                mean_soc=exposure.soc,
            )
        )
        self.exposure = Exposure(exposure.until_s, exposure.due_s)
        self.mark = UseMark(self.clock_s, self.cycles, None, None)
        if len(self.records) > MAX_RECORDS:
            # A day counts as a cycle, so that the records around a long storage are kept.
            places = [record.cycles + (record.clock_s or 0.0) / DAY_S for record in self.records[:-32]]
            del self.records[_most_crowded(places)]

    def predict(self, profile: CellProfile, discharge: Discharge) -> None:
        """Predict this discharge's capacity from how it began."""
        if self.soh is None or not self.records or not discharge.deepest:
            return
        voltage_v = discharge.sweep.voltage_at_v(profile, tuning.EARLY_CHARGE / 1.5) if discharge.from_full else None
        idle_s = self.clock_s - (self.records[-1].clock_s or self.clock_s)
        load = discharge.deepest.load
        above_median = self.soh - median(record.soh for record in self.records[-5:])
        reading = EarlyReading(voltage_v, load.mean_c_rate, idle_s, load.temperature_c)
        self.rls.predict(reading, above_median, self.sigma())

    def describe(self, discharge: Discharge) -> None:
        """Add to the latest record what else its cycle showed."""
        if discharge.deepest:
            depth = min(discharge.deepest.drawn / self.records[-1].soh, 1.0)
            self.records[-1] = msgspec.structs.replace(self.records[-1], depth=depth)
        if charged := discharge.charged:
            self.records[-1] = msgspec.structs.replace(
                self.records[-1],
                charge_c_rate=charged.c_rate,
                efficiency=discharge.efficiency(),
                relaxation_drop_v=charged.relaxation_drop_v,
            )
        if self.cycles <= EARLY_CYCLES and (curve := discharge.sweep.curve(self.cycles)):
            self.curves.append(curve)
            if len(self.curves) > MAX_CURVES:
                del self.curves[_most_crowded([curve.cycles for curve in self.curves])]

    def history(self) -> History:
        """The record as the life forecast reads it."""
        names = HealthRecord.__struct_fields__
        table = np.array([astuple(record) for record in self.records], dtype=float).reshape(-1, len(names))
        columns = dict(zip(names, table.T, strict=True))
        cycles = columns.pop("cycles")
        mean_c = columns["mean_temperature_c"]
        columns["temperature_c"] = np.where(np.isnan(mean_c), columns["temperature_c"], mean_c)
        columns["soc"] = columns["mean_soc"]
        columns["days"] = columns["clock_s"] / DAY_S
        since = Since()
        if (mark := self.mark) is not None:
            # Early releases kept no time, so their records are spread by their cycles.
            timed = np.isfinite(columns["days"])
            known_cycles = np.r_[0, cycles[timed], mark.cycles]
            spread = np.interp(cycles, known_cycles, np.r_[0, columns["days"][timed], mark.clock_s / DAY_S])
            columns["days"] = np.where(timed, columns["days"], spread)
            conditions = np.array([mark.temperature_c, mark.soc], dtype=float).tolist()
            since = Since(mark.clock_s / DAY_S - columns["days"][-1], mark.cycles - cycles[-1], *conditions)
        history = History.of(cycles, columns.pop("soh"), **columns)
        return replace(history, curves=common_curves(self.curves), since=since)


def _most_crowded(places: list[float]) -> int:
    """The place of the entry to drop: that thins the past evenly, and keeps both ends."""
    return 1 + int(np.argmin(np.subtract(places[2:], places[:-2])))
