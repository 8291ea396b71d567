"""Keeping impossible samples out, and turning the log's clock into steps and gaps."""

import math
from dataclasses import dataclass

from bms_runtime import status
from bms_runtime.circuit import ROOM_C, Lags
from bms_runtime.profile import CellProfile

LOWEST_V = 1.0
_OVER_FULL_V = 0.5
_MAX_RATE_C = 60.0
_SURE_STEP_S = 120.0
_LONGEST_STEP_S = 1800.0
_DOUBTFUL_CHARGE = 0.05  # Of the capacity: the most that a long step may get wrong and still be counted.
_NEW_CLOCK_SAMPLES = 3
UNKNOWN_GAP_S = 86_400.0


@dataclass(slots=True)
class Gate:
    time_s: float | None = None
    voltage_v: float = 0.0
    rate_c: float = 0.0
    held_spike: bool = False
    # Samples behind the clock that rise among themselves. A few in a row mean that the clock was reset.
    behind: int = 0
    behind_s: float = 0.0
    new_log: bool = False  # The next sample may be on a clock of its own.
    interrupted: bool = False  # The next sample is known to follow a gap.
    # From 1, when the voltage always steps the way the current does, to -1, when it never does.
    sign_agreement: float = 0.0

    @property
    def reversed(self) -> bool:
        return self.sign_agreement < -0.5

    def fault(self, profile: CellProfile, time_s: float, voltage_v: float, rate_c: float) -> str | None:
        if not LOWEST_V <= voltage_v <= profile.full_v + _OVER_FULL_V:
            return status.VOLTAGE_RANGE
        if abs(rate_c) > _MAX_RATE_C:
            return status.CURRENT_RANGE
        if self.time_s is None or (self.new_log and time_s <= self.time_s):
            self.time_s = None
            return None
        if time_s == self.time_s:
            return status.TIME_REPEATED
        if time_s < self.time_s:
            self.behind = self.behind + 1 if time_s > self.behind_s else 1
            self.behind_s = time_s
            if self.behind <= _NEW_CLOCK_SAMPLES:
                return status.TIME_BACKWARDS
            self.time_s = None
            return None
        # A real jump is still there in the next sample, so only one in a row is held back.
        jump_v, jump_c = abs(voltage_v - self.voltage_v), abs(rate_c - self.rate_c)
        large = (jump_v >= 0.3 or jump_c >= 2.0) and time_s - self.time_s <= _SURE_STEP_S
        self.held_spike = (
            large and not self.held_spike and self._jumps(profile, time_s - self.time_s, voltage_v, jump_c)
        )
        return status.SPIKE if self.held_spike else None

    def accept(self, time_s: float, voltage_v: float, rate_c: float) -> tuple[float, bool]:
        """The time since the last good sample, and whether that is a gap with an unknown current."""
        dt_s = UNKNOWN_GAP_S if self.time_s is None else time_s - self.time_s
        doubtful = abs(rate_c - self.rate_c) * dt_s / 3600.0 > _DOUBTFUL_CHARGE
        step_v, step_c = voltage_v - self.voltage_v, rate_c - self.rate_c
        if dt_s <= _SURE_STEP_S and abs(step_c) > 0.2 and abs(step_v) > 0.004:
            self.sign_agreement += 0.15 * (math.copysign(1.0, step_v * step_c) - self.sign_agreement)
        self.time_s, self.voltage_v, self.rate_c = time_s, voltage_v, rate_c
        gap = self.interrupted or dt_s > _LONGEST_STEP_S or (dt_s > _SURE_STEP_S and doubtful)
        self.behind, self.new_log, self.interrupted = 0, False, False
        return dt_s, gap

    def _jumps(self, profile: CellProfile, dt_s: float, voltage_v: float, jump_c: float) -> bool:
        jump_v, ohmic_v = abs(voltage_v - self.voltage_v), profile.circuit.parts_v(0.5, Lags(jump_c), ROOM_C)[1]
        # Nothing bounds a fall under load, or the rebound from it, once the cell is at its knee.
        at_knee = self.voltage_v < profile.circuit.ocv_v[1] + 0.5 and self.rate_c < 0 and voltage_v < 3.9
        allowed_v = 0.3 + 10 * ohmic_v + 0.005 * dt_s + (0.4 if at_knee else 0.0)
        return jump_v > allowed_v or (ohmic_v > 0.2 and jump_v < 0.05 * ohmic_v)
