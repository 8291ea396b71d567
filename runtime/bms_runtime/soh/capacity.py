"""Following one discharge, from the highest charge to the lowest, and what it says of capacity.

Charges are shares of the nominal capacity.
"""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np

from bms_runtime.cell.ecm import EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals.live import Signals
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import CAPACITY, SOC
from bms_runtime.soh import tuning
from bms_runtime.soh.charging import Charging
from bms_runtime.soh.history import MAX_EFFICIENCY_ERROR
from bms_runtime.soh.qv import QvSweep
from bms_runtime.util.arrays import first_crossing

_FALLING_SOC = np.concatenate([np.linspace(1, 0.2, 40, endpoint=False), np.linspace(0.2, -0.15, 71)])


class OperatingPoint(msgspec.Struct, frozen=True, gc=False):
    """The conditions that decide where the cut-off comes. C-rates are magnitudes."""

    mean_c_rate: float
    peak_c_rate: float
    temperature_c: float


class DischargePoint(msgspec.Struct, frozen=True, gc=False):
    drawn: float
    soc: float
    load: OperatingPoint
    ecm_state: EcmState[float]


@dataclass(slots=True)
class Discharge:
    start_soc: float = 0.0
    start_sigma: float = 1.0
    drawn: float = 0.0
    voltage_v: float = 0.0
    deepest: DischargePoint | None = None
    cutoff: DischargePoint | None = None
    sweep: QvSweep = field(default_factory=QvSweep)
    read_early: bool = False  # Its capacity has been predicted.
    charged: Charging | None = None  # The charge that came before it.

    @property
    def from_full(self) -> bool:
        """Most discharges start full, so one that may have is taken to."""
        return self.start_soc + min(self.start_sigma / 2.0, tuning.FULL_BENEFIT_SOC) >= tuning.FULL_SOC

    @property
    def recharged(self) -> bool:
        return self.deepest is not None and self.deepest.drawn - self.drawn > tuning.RECHARGE

    @property
    def emptied(self) -> bool:
        """Where a dynamic load trips the cut-off with much charge left is chance, so that is a partial discharge."""
        end = self.cutoff
        if end is None:
            return False
        return end.soc <= tuning.TRIPPED_SOC or end.load.peak_c_rate <= tuning.DYNAMIC_PEAK_RATIO * end.load.mean_c_rate

    def efficiency(self) -> float | None:
        """The coulombic efficiency. Only from empty to full and back, as any other cycle leaves charge behind."""
        if self.charged and self.charged.from_empty and self.from_full and self.cutoff and self.deepest:
            ratio = self.deepest.drawn / max(self.charged.charge, 1e-6)
            return ratio if abs(ratio - 1) < MAX_EFFICIENCY_ERROR else None
        return None

    def add(self, profile: CellProfile, ekf: Ekf, signals: Signals, dt_s: float, soc: float) -> None:
        c_rate = ekf.ecm_state.c_rate
        voltage_v = signals.voltage_v
        before = self.drawn
        before_v = self.voltage_v
        self.voltage_v = voltage_v
        if abs(c_rate) > REST_C_RATE:
            drawn = before - c_rate * dt_s / 3600.0
            self.drawn = drawn if drawn > 0.0 else 0.0
        if self.drawn == 0.0 or self.start_sigma >= 1.0:
            self._begin(soc, ekf.sigma(SOC))
        if c_rate >= -REST_C_RATE or self.drawn == 0.0:
            return
        mean_c_rate = signals.load.mean_c_rate if signals.load.mean_c_rate > REST_C_RATE else REST_C_RATE
        load = OperatingPoint(mean_c_rate, signals.load.peak_c_rate, signals.cell_c)
        if self.deepest is None or self.drawn > self.deepest.drawn:
            self.deepest = DischargePoint(self.drawn, soc, load, ekf.ecm_state)
            extra_c_rate = -c_rate - mean_c_rate
            if abs(extra_c_rate) < tuning.NEAR_MEAN_LOAD * mean_c_rate:
                level_v = voltage_v + extra_c_rate * profile.circuit.pulse_v_per_c * ekf.resistance_scale()
                self.sweep.add(profile, level_v, self.drawn, self.from_full)
        if self.cutoff is None and voltage_v <= profile.cutoff_v + tuning.CUTOFF_TOLERANCE_V:
            share = share_to_cutoff(before_v, voltage_v, profile.cutoff_v)
            self.cutoff = DischargePoint(before + share * (self.drawn - before), soc, load, ekf.ecm_state)
        elif self.cutoff is not None and voltage_v > profile.cutoff_v + 0.05:
            # The cell is working on above the cut-off, so that was a glitch or a lone peak and not its end.
            working = c_rate < 0.8 * self.cutoff.ecm_state.c_rate or self.drawn > self.cutoff.drawn + 0.05
            self.cutoff = None if working else self.cutoff

    def measure(
        self, profile: CellProfile, ekf: Ekf, usual: OperatingPoint | None, least_soc: float
    ) -> tuple[float, float] | None:
        """What a full discharge at the usual operating point would give, with its sigma.

        The circuit supplies whatever part this discharge did not cover. None if it covered under `least_soc`.
        """
        end = self.cutoff or self.deepest
        capacity = ekf.capacity(profile)
        if end is None or end.drawn < least_soc * capacity:
            return None
        usual = usual or end.load
        emptied = self.emptied
        end_soc = _cutoff_soc(profile, ekf, end.ecm_state, end.load.temperature_c) if emptied else end.soc
        usual_soc = _cutoff_soc(profile, ekf, EcmState.under(usual.mean_c_rate, usual.peak_c_rate), usual.temperature_c)
        before = 0.0 if self.from_full else (1 - self.start_soc) * capacity
        after = (end_soc - usual_soc) * capacity
        sigmas = (
            0.002,
            max(tuning.FULL_SOC - self.start_soc, 0) / 2 if self.from_full else self.start_sigma + 0.1 * before,
            0.5 * abs(after) if emptied else ekf.sigma(SOC) + 0.01 + 0.2 * usual_soc,
            (before + abs(after)) * ekf.sigma(CAPACITY),
        )
        return max(before + end.drawn + after, 0.01), math.hypot(*sigmas)

    def _begin(self, soc: float, sigma: float) -> None:
        self.start_soc = soc
        self.start_sigma = sigma
        if self.deepest:
            self.sweep = QvSweep()
        self.deepest = None
        self.cutoff = None
        self.read_early = False


def share_to_cutoff(before_v: float, voltage_v: float, cutoff_v: float) -> float:
    """How far through a step the voltage met the cut-off."""
    return min(max(before_v - cutoff_v, 0) / max(before_v - voltage_v, 1e-6), 1.0)


def usable_share(profile: CellProfile, ekf: Ekf, usual: OperatingPoint) -> float:
    """Of the slow-discharge capacity, before the usual mean load meets the cut-off."""
    state = EcmState.under(usual.mean_c_rate, usual.mean_c_rate)
    return 1 - min(max(_cutoff_soc(profile, ekf, state, usual.temperature_c), 0.0), 0.9)


def _cutoff_soc(profile: CellProfile, ekf: Ekf, state: EcmState[float], temperature_c: float) -> float:
    voltage_v = ekf.voltage_v(profile, _FALLING_SOC, state, temperature_c)
    soc = first_crossing(_FALLING_SOC, voltage_v, profile.cutoff_v)
    return float(_FALLING_SOC[-1]) if soc is None else soc
