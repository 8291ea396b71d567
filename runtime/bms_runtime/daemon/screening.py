"""The plausibility gate: what of a measurement reaches the estimator."""

from dataclasses import replace
from typing import NamedTuple

from bms_bridge import Sample
from bms_runtime import status
from bms_runtime.daemon.measurement import Measurement
from bms_runtime.daemon.memory import Memory
from bms_runtime.daemon.sensors import UNSEEN_DRAIN, VOLTAGE_STUCK, StuckVoltage, UnseenDrain, WildCurrent
from bms_runtime.estimate import Estimate

_UNLIKE_V = 0.02


class Screened(NamedTuple):
    """`measured` is None if it is not to be believed."""

    estimate: Estimate
    measured: Measurement | None


class Screen:
    def __init__(self) -> None:
        self._wild, self._stuck, self._drain = WildCurrent(), StuckVoltage(), UnseenDrain()
        self._was_stuck = False

    def step(self, memory: Memory, time_s: float, measured: Measurement) -> Screened:
        cell, tracker, estimator = memory.cell, memory.tracker, memory.estimator
        profile, mean_v = cell.profile, measured.voltage_v / cell.series
        rate_c, fault = measured.current_a / cell.parallel / profile.nominal_capacity_ah, measured.fault
        if not fault and self._wild.check(profile, tracker, measured.low_cell_v, rate_c):
            fault = status.SPIKE
        elif not fault and self._stuck.check(profile, tracker, time_s, mean_v, rate_c):
            fault, self._was_stuck = VOLTAGE_STUCK, True
        if fault:
            return Screened(estimator._left_out(time_s, None, None, fault), None)
        if self._was_stuck and tracker.gate.time_s is not None:
            estimator._note_silence(time_s - tracker.gate.time_s)
        self._was_stuck = False
        self._doubt_a_weak_cell(memory)
        weakest_v = measured.low_cell_v * cell.series
        estimate = estimator.step(Sample(time_s, weakest_v, measured.current_a, measured.temperature_c))
        if estimate.status.startswith(status.REJECTIONS):
            return Screened(estimate, None)
        if self._drain.check(tracker, time_s, mean_v, measured.current_a):
            measured = replace(measured, notes=[*measured.notes, UNSEEN_DRAIN])
        return Screened(estimate, measured)

    def _doubt_a_weak_cell(self, memory: Memory) -> None:
        """Until its capacity has been measured, a cell that sags under the rest need not have the profile's."""
        tracker, spread = memory.tracker, memory.spread
        if tracker.health.soh is not None:
            tracker.charge.suspect = False
        elif spread.below_v > _UNLIKE_V and not tracker.charge.suspect:
            tracker.charge.suspect_wear()
