"""Sensors that fail while every single reading still looks possible. Voltages are one cell's."""

from dataclasses import dataclass
from typing import Protocol

from bms_runtime.cell.profile import CellProfile
from bms_runtime.signals import tuning


class CellModel(Protocol):
    """What the checks read of the cell as it was estimated before this sample."""

    def soc(self, profile: CellProfile) -> float: ...

    def step_v(self, profile: CellProfile, step_c_rate: float, temperature_c: float) -> float: ...


@dataclass(slots=True)
class WildCurrent:
    """A leap of the current that the voltage does not follow. One that lasts is let through."""

    held: int = 0

    def check(
        self, profile: CellProfile, model: CellModel, temperature_c: float, step_v: float, step_c_rate: float
    ) -> bool:
        wild = (
            abs(step_c_rate) > tuning.WILD_STEP_C_RATE
            and self.held < tuning.WILD_SAMPLES
            and abs(step_v) < tuning.WILD_VOLTAGE_SHARE * abs(model.step_v(profile, step_c_rate, temperature_c))
        )
        self.held = self.held + 1 if wild else 0
        return wild


@dataclass(slots=True)
class StuckVoltage:
    """A reading that stays the same to its last digit, through changes that would have moved it well past that."""

    voltage_v: float | None = None
    resolution_v: float | None = None  # The smallest change so far.
    c_rate: float = 0.0
    time_s: float = 0.0
    # Since the reading last changed.
    start_soc: float | None = None
    moved: float = 0.0
    steps: int = 0

    def check(
        self,
        profile: CellProfile,
        model: CellModel,
        temperature_c: float,
        time_s: float,
        voltage_v: float,
        c_rate: float,
    ) -> bool:
        step_c_rate = c_rate - self.c_rate
        dt_s = time_s - self.time_s
        self.c_rate = c_rate
        self.time_s = time_s
        if voltage_v != self.voltage_v:
            if self.voltage_v is not None:
                change_v = abs(voltage_v - self.voltage_v)
                if self.resolution_v is None or change_v < self.resolution_v:
                    self.resolution_v = change_v
            self.voltage_v = voltage_v
            self.start_soc = None
            self.moved = 0.0
            self.steps = 0
            return False
        if voltage_v > profile.full_v - 0.1 or self.resolution_v is None:  # A charger holds it there.
            return False
        if self.start_soc is None:
            self.start_soc = model.soc(profile)
        slack_v = 2 * self.resolution_v
        self.moved += c_rate * min(max(dt_s, 0.0), 60.0) / 3600
        if step_c_rate and abs(model.step_v(profile, step_c_rate, temperature_c)) > tuning.STUCK_STEP_V + slack_v:
            self.steps += 1
        if self.steps >= tuning.STUCK_STEPS:
            return True
        drift_v = _mid_range_ocv_v(profile, self.start_soc + self.moved) - _mid_range_ocv_v(profile, self.start_soc)
        return abs(drift_v) > tuning.STUCK_DRIFT_V + slack_v


def _mid_range_ocv_v(profile: CellProfile, soc: float) -> float:
    """At the steep ends, a small error of SoC would pass for a large drift."""
    return profile.circuit.ocv_at_v(0.2 if soc < 0.2 else 0.9 if soc > 0.9 else soc)


@dataclass(slots=True)
class UnseenDrain:
    """Many a BMS reads exactly 0 A under a small load. The voltage of a relaxed cell then keeps falling."""

    idle_s: float | None = None  # For how long the current has read 0. None before the first sample.
    charged_last: bool = False
    highest_v: float = 0.0
    smooth_v: float = 0.0
    soc_sigma: float = 0.0  # Of the charge that may have gone uncounted. 0 while no drain is suspected.

    def check(self, dt_s: float, voltage_v: float, c_rate: float) -> float:
        """Return the variance that this sample adds to the counted SoC."""
        if c_rate != 0 or self.idle_s is None:
            self.idle_s = 0.0
            self.charged_last = c_rate >= 0
            self.smooth_v = voltage_v
            self.highest_v = 0.0
            self.soc_sigma = 0.0
            return 0.0
        self.idle_s += dt_s
        self.smooth_v += 0.1 * (voltage_v - self.smooth_v)
        if self.idle_s < (tuning.RELAXED_AFTER_CHARGE_S if self.charged_last else tuning.RELAXED_AFTER_LOAD_S):
            return 0.0
        self.highest_v = max(self.highest_v, self.smooth_v)
        if not self.soc_sigma and self.highest_v - self.smooth_v < tuning.DRAIN_V:
            return 0.0
        before = self.soc_sigma
        self.soc_sigma = min(tuning.DRAIN_C_RATE * self.idle_s / 3600, 1.0)
        return self.soc_sigma**2 - before**2
