"""What a forecast starts from. Charges are shares of the nominal capacity, and rates are magnitudes."""

import math
from dataclasses import dataclass
from functools import cached_property

from bms_runtime.arrays import Array
from bms_runtime.load_ahead import rates_of
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.trace import VOLTAGE_V, Pass
from bms_runtime.tracking.tracker import Tracker

_SAME_START = 0.03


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
        """At this cut-off, which a stored state's need not be."""
        return [one for one in self.earlier if one.end and abs(one.end[VOLTAGE_V] - self.profile.cutoff_v) < 0.005]

    def reached(self, one: Pass) -> float:
        """What that discharge had drawn at the present depth. Starts that the filter cannot tell apart are one."""
        offset = self.now.start_depth - one.start_depth
        return self.drawn + math.copysign(min(max(2 * (abs(offset) - _SAME_START), 0), abs(offset)), offset)
