"""Following one discharge, from the highest charge to the lowest, and what it says of capacity.

Charges are shares of the nominal capacity.
"""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np

from bms_runtime.arrays import first_crossing
from bms_runtime.circuit import Lags
from bms_runtime.features.history import MAX_EFFICIENCY_ERROR
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.cycling import Charging, Sweep
from bms_runtime.tracking.filter import ChargeFilter
from bms_runtime.tracking.kalman import CAPACITY, SOC
from bms_runtime.tracking.usage import REST_C, Usage

MIN_DEPTH_SOC, SHALLOW_DEPTH_SOC = 0.3, 0.08
_FULL_SOC, _DOUBTED_SOC = 0.975, 0.04
_NEAR_MEAN = 0.5  # Further from the mean load, the voltage is too hard to convert to it.
_TRIPPED_SOC, _RESTLESS = 0.3, 1.1
CUTOFF_TOLERANCE_V = 0.003  # Cyclers and protection boards stop a hair above their limit.
_RECHARGE = 0.08
_FALLING_SOC = np.concatenate([np.linspace(1, 0.2, 40, endpoint=False), np.linspace(0.2, -0.15, 71)])


class Duty(msgspec.Struct, frozen=True, array_like=True):
    """The conditions that decide where the cut-off comes."""

    mean_c: float
    peak_c: float
    temperature_c: float


class Point(msgspec.Struct, frozen=True):
    drawn: float
    soc: float
    duty: Duty
    lags: Lags


@dataclass(slots=True)
class Discharge:
    start_soc: float = 0.0
    start_sigma: float = 1.0
    drawn: float = 0.0
    voltage_v: float = 0.0
    deepest: Point | None = None
    cutoff: Point | None = None
    sweep: Sweep = field(default_factory=Sweep)
    glimpsed: bool = False
    charged: Charging | None = None  # The charge that came before it.

    @property
    def from_full(self) -> bool:
        """Most discharges start full, so one that may have is taken to."""
        return self.start_soc + min(self.start_sigma / 2.0, _DOUBTED_SOC) >= _FULL_SOC

    @property
    def recharged(self) -> bool:
        return self.deepest is not None and self.deepest.drawn - self.drawn > _RECHARGE

    def used_before(self, capacity: float) -> float:
        """The charge that was already gone when this discharge began."""
        return 0.0 if self.from_full else (1 - self.start_soc) * capacity

    def efficiency(self) -> float | None:
        """Only from empty to full and back, as any other cycle leaves charge behind."""
        if self.charged and self.charged.from_empty and self.from_full and self.cutoff and self.deepest:
            ratio = self.deepest.drawn / max(self.charged.charge, 1e-6)
            return ratio if abs(ratio - 1) < MAX_EFFICIENCY_ERROR else None
        return None

    def add(
        self,
        profile: CellProfile,
        charge: ChargeFilter,
        usage: Usage,
        dt_s: float,
        voltage_v: float,
        soc: float,
        cell_c: float,
    ) -> None:
        rate_c, before, before_v = charge.lags.rate_c, self.drawn, self.voltage_v
        self.voltage_v = voltage_v
        if abs(rate_c) > REST_C:
            drawn = before - rate_c * dt_s / 3600.0
            self.drawn = drawn if drawn > 0.0 else 0.0
        if self.drawn == 0.0 or self.start_sigma >= 1.0:
            self.start_soc, self.start_sigma = soc, charge.sigma(SOC)
            self.sweep = Sweep() if self.deepest else self.sweep
            self.deepest, self.cutoff, self.glimpsed = None, None, False
        if rate_c >= -REST_C or self.drawn == 0.0:
            return
        duty = Duty(usage.mean_c if usage.mean_c > REST_C else REST_C, usage.peak_c, cell_c)
        if self.deepest is None or self.drawn > self.deepest.drawn:
            self.deepest = Point(self.drawn, soc, duty, charge.lags)
            extra_c = -rate_c - duty.mean_c
            if abs(extra_c) < _NEAR_MEAN * duty.mean_c:
                level_v = voltage_v + extra_c * profile.circuit.pulse_v_per_c * charge.resistance_scale()
                self.sweep.add(profile, level_v, self.drawn, self.from_full)
        if self.cutoff is None and voltage_v <= profile.cutoff_v + CUTOFF_TOLERANCE_V:
            share = min(max(before_v - profile.cutoff_v, 0) / max(before_v - voltage_v, 1e-6), 1.0)
            self.cutoff = Point(before + share * (self.drawn - before), soc, duty, charge.lags)
        elif self.cutoff is not None and voltage_v > profile.cutoff_v + 0.05:
            # The cell is working on above the cut-off, so that was a glitch or a lone peak and not its end.
            working = rate_c < 0.8 * self.cutoff.lags.rate_c or self.drawn > self.cutoff.drawn + 0.05
            self.cutoff = None if working else self.cutoff

    def measure(
        self, profile: CellProfile, charge: ChargeFilter, usual: Duty | None, least_soc: float = MIN_DEPTH_SOC
    ) -> tuple[float, float] | None:
        """What a full discharge at the usual duty would give, with its standard deviation.

        The circuit supplies whatever part this discharge did not cover. None if it covered under `least_soc`.
        """
        end, capacity = self.cutoff or self.deepest, charge.capacity(profile)
        if end is None or end.drawn < least_soc * capacity:
            return None
        usual = usual or end.duty
        # Where a restless load trips the cut-off with much charge left is chance, so it counts as a partial discharge.
        tripped = end.soc > _TRIPPED_SOC and end.duty.peak_c > _RESTLESS * end.duty.mean_c
        emptied = self.cutoff is not None and not tripped
        end_soc = _cutoff_soc(profile, charge, end.lags, end.duty.temperature_c) if emptied else end.soc
        usual_soc = _cutoff_soc(profile, charge, Lags.under(usual.mean_c, usual.peak_c), usual.temperature_c)
        before, after = self.used_before(capacity), (end_soc - usual_soc) * capacity
        doubts = (
            0.002,
            max(_FULL_SOC - self.start_soc, 0) / 2 if self.from_full else self.start_sigma + 0.1 * before,
            0.5 * abs(after) if emptied else charge.sigma(SOC) + 0.01 + 0.2 * usual_soc,
            (before + abs(after)) * charge.sigma(CAPACITY),
        )
        return max(before + end.drawn + after, 0.01), math.hypot(*doubts)


def _cutoff_soc(profile: CellProfile, charge: ChargeFilter, lags: Lags, temperature_c: float) -> float:
    voltage_v = charge.voltage_v(profile, _FALLING_SOC, lags, temperature_c)
    soc = first_crossing(_FALLING_SOC, voltage_v, profile.cutoff_v)
    return float(_FALLING_SOC[-1]) if soc is None else soc
