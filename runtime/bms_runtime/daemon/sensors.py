"""Sensors that fail while every single reading still looks possible."""

import math
from dataclasses import dataclass

from bms_runtime.circuit import Lags
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.kalman import SOC
from bms_runtime.tracking.tracker import Tracker

VOLTAGE_STUCK, UNSEEN_DRAIN = "voltage_stuck", "unseen_drain"
_WILD_STEP_C, _WILD_READINGS = 3.0, 3
_STUCK_STEP_V, _STUCK_STEPS, _STUCK_DRIFT_V = 0.02, 5, 0.15
_RELAXED_S = {False: 1800.0, True: 4 * 3600.0}  # By whether a charge came last, after which the voltage falls anyway.
_DRAIN_V, _DRAIN_C = 0.006, 0.02


def _step_v(profile: CellProfile, tracker: Tracker, step_c: float) -> float:
    """What a sudden change of current does to a cell's voltage, at the least."""
    return float(profile.circuit.parts_v(0.5, Lags(step_c), tracker.cell_c)[1]) * tracker.charge.resistance_scale()


@dataclass
class WildCurrent:
    """A leap of the current that the voltage does not follow. One that lasts is let through."""

    held: int = 0

    def check(self, profile: CellProfile, tracker: Tracker, cell_v: float, rate_c: float) -> bool:
        gate = tracker.gate
        step_c = rate_c - gate.rate_c
        leaps = gate.time_s is not None and abs(step_c) > _WILD_STEP_C and self.held < _WILD_READINGS
        wild = leaps and abs(cell_v - gate.voltage_v) < 0.2 * abs(_step_v(profile, tracker, step_c))
        self.held = self.held + 1 if wild else 0
        return wild


@dataclass
class StuckVoltage:
    """A reading that stays the same to its last digit, through changes that would have moved it well past that."""

    cell_v: float = math.nan
    resolution_v: float = math.inf
    rate_c: float = 0.0
    time_s: float = 0.0
    start_soc: float = 0.0
    moved: float = 0.0
    steps: int = 0

    def check(self, profile: CellProfile, tracker: Tracker, time_s: float, cell_v: float, rate_c: float) -> bool:
        step_c, dt_s, self.rate_c, self.time_s = rate_c - self.rate_c, time_s - self.time_s, rate_c, time_s
        if cell_v != self.cell_v:
            self.resolution_v = min(self.resolution_v, abs(cell_v - self.cell_v))
            self.cell_v, self.start_soc, self.moved, self.steps = cell_v, tracker.charge.soc(profile), 0.0, 0
            return False
        if cell_v > profile.full_v - 0.1 or self.resolution_v == math.inf:  # A charger holds it there.
            return False
        self.moved += rate_c * min(dt_s, 60) / 3600
        self.steps += abs(_step_v(profile, tracker, step_c)) > _STUCK_STEP_V + 2 * self.resolution_v
        circuit = profile.circuit
        ends_v = [circuit.voltage_v(min(max(self.start_soc + x, 0.2), 0.9), Lags(), 25) for x in (0, self.moved)]
        return self.steps >= _STUCK_STEPS or abs(ends_v[1] - ends_v[0]) > _STUCK_DRIFT_V + 2 * self.resolution_v


@dataclass
class UnseenDrain:
    """Many a BMS reads exactly 0 A under a small load. The voltage of a relaxed cell then keeps falling."""

    since_s: float = 0.0
    charged: bool = False
    highest_v: float = 0.0
    smooth_v: float = 0.0
    doubt: float = 0.0  # Of the SoC, so far.

    def check(self, tracker: Tracker, time_s: float, cell_v: float, current_a: float) -> bool:
        """While it suspects one, the filter's doubt of its count grows, so that the voltage leads."""
        self.smooth_v += 0.1 * (cell_v - self.smooth_v)
        if current_a != 0 or not self.since_s:
            self.since_s, self.charged, self.smooth_v = time_s, current_a >= 0, cell_v
            self.highest_v = self.doubt = 0.0
        if time_s - self.since_s < _RELAXED_S[self.charged]:
            return False
        self.highest_v = max(self.highest_v, self.smooth_v)
        if not self.doubt and self.highest_v - self.smooth_v < _DRAIN_V:
            return False
        doubt = min(_DRAIN_C * (time_s - self.since_s) / 3600, 1.0)
        covariance = tracker.charge.covariance
        covariance[SOC, SOC] = min(covariance[SOC, SOC] + doubt**2 - self.doubt**2, max(covariance[SOC, SOC], 0.3**2))
        self.doubt = doubt
        return True
