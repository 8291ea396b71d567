"""What a forecast starts from. Charges are shares of the nominal capacity, and rates are magnitudes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.arrays import Array, deviation
from bms_runtime.load_ahead import rates_of
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.trace import RATE_C, VOLTAGE_V, Pass
from bms_runtime.tracking.tracker import Tracker

_SAME_START = 0.03
_RESTLESS, _RESTLESS_ENDS = 0.12, 5


@dataclass(frozen=True)
class Situation:
    profile: CellProfile
    tracker: Tracker
    soc: float
    capacity: float
    rates_c: Array  # The current and its lags.
    drawn: float  # Since this discharge began.
    now: Pass
    earlier: list[Pass]  # The latest first.

    @staticmethod
    def of(profile: CellProfile, tracker: Tracker) -> "Situation":
        state, trace = tracker.charge, tracker.trace
        capacity = state.capacity(profile)
        passes = trace.present(capacity, tracker.gate.time_s or 0.0, tracker.cell_c)
        drawn = 0.0 if trace.over else trace.drawn
        return Situation(profile, tracker, state.soc(profile), capacity, rates_of(state.lags), drawn, *passes)

    @property
    def time_s(self) -> float:
        return self.tracker.gate.time_s or 0.0

    @property
    def depth(self) -> float:
        """The charge that would fill the cell."""
        return (1 - self.soc) * self.capacity

    @cached_property
    def ended(self) -> list[Pass]:
        """At this cut-off, which a stored state's need not be. A long series of ends is of use only if steady."""
        ended = [one for one in self.earlier if one.end and abs(one.end[VOLTAGE_V] - self.profile.cutoff_v) < 0.005]
        return ended[:_RESTLESS_ENDS] if self.restless_before else ended

    @cached_property
    def restless_before(self) -> bool:
        """Whether the load varied widely in one of the last three discharges that reached a cut-off."""
        last_c = [one.blocks[:, RATE_C] for one in self.earlier if one.end and len(one.blocks) > 8][:3]
        return any(deviation(rates_c) > _RESTLESS * rates_c.mean() for rates_c in last_c)

    @cached_property
    def power_like(self) -> float:
        """The logarithm of how much steadier the power has been than the current."""
        if len(self.now.blocks) <= 4:
            return 0.0
        log_c, log_v = np.log(np.maximum(self.now.blocks[:, [RATE_C, VOLTAGE_V]], 0.003)).T
        return math.log((deviation(log_c) + 1e-3) / (deviation(log_c + log_v) + 1e-3))

    def reached(self, one: Pass) -> float:
        """What that discharge had drawn at the present depth. Starts that the filter cannot tell apart are one."""
        offset = self.now.start_depth - one.start_depth
        return self.drawn + math.copysign(min(max(2 * (abs(offset) - _SAME_START), 0), abs(offset)), offset)
