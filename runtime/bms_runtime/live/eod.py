"""End of discharge: forecast now and then, and counted down in between."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS, Array
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.eod.inputs import LOAD_POINTS, eod_inputs, load_conditions
from bms_runtime.features.eod.roll import EXACT, RollForward, can_roll, roll_forward
from bms_runtime.load import LoadPlan
from bms_runtime.tracking.kalman import CAPACITY, OFFSET, SOC
from bms_runtime.tracking.trace import VOLTAGE_V
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.work import Work

_KNOWN_WAITS_S, _RESTLESS_WAITS_S = (20.0, 60.0), (30.0, 240.0)
_STEADY_S = 60.0
_REFRESH_SHARE = 1 / 4  # Of the time left.
_LOAD_CHANGE, _SOONEST_S = 0.2, 5.0
_NEAR_CUTOFF_V = 0.25
_CIRCUIT_ERROR_V = 0.03
_IDLE = {
    "rest": Band(note=status.AT_REST),
    "charge": Band(note=status.CHARGING),
    "discharge": Band(note=status.LOAD_TOO_NEW),
}
_AT_CUTOFF = Band(0.0, 0.0, 0.0, "measured", status.AT_CUTOFF)
_SIGMAS = BAND_SIGMAS * np.array([-1, 0, 1])


class Forecast(NamedTuple):
    """The end in seconds and as charges, and the quantiles of what the voltage adds to the circuit's."""

    band: Band
    charge: Array
    correction_v: Array


@dataclass(slots=True)
class LiveEod:
    forecast: Band = field(default_factory=Band)
    made_s: float = 0.0
    due_s: float = 0.0  # 0 while there is no forecast to count down.
    unplanned_c: float | None = None  # The load that the forecast assumed, where it had no plan.
    running: bool = True
    # With no plan and no pauses it is counted down by charge too: a burst of load may or may not be made up for.
    drawn: float = 0.0
    pace_c: float | None = None
    alert_v: float = 0.0  # A voltage under this is news, whatever the time.

    def expire(self) -> None:
        self.due_s = 0.0

    def is_due(self, tracker: Tracker, plan: LoadPlan | None) -> bool:
        """Whether to forecast anew. A forecast that no longer applies is dropped."""
        usage = tracker.usage
        running = usage.running
        if running and tracker.discharge.cutoff is not None:
            self.expire()
            return False
        if self.unplanned_c is not None:
            if running != self.running:
                self.expire()
            elif abs(usage.mean_c - self.unplanned_c) > _LOAD_CHANGE * self.unplanned_c:
                self.due_s = min(self.due_s, self.made_s + _SOONEST_S)
        if tracker.gate.voltage_v < self.alert_v:
            self.due_s = min(self.due_s, self.made_s + _SOONEST_S)
        if tracker.elapsed_s < self.due_s:
            return False
        if not can_roll(tracker, plan):
            self.expire()
            return False
        return True

    def renew(self, cell: Cell, tracker: Tracker, plan: LoadPlan | None) -> Work[None]:
        ahead = roll_forward(cell.profile, tracker, plan, cell.series, cell.parallel)
        assert ahead
        self.forecast = (yield from forecast_end(cell, ahead)).band
        self.made_s, self.running = tracker.elapsed_s, tracker.usage.running
        self.unplanned_c = None if ahead.load.planned else tracker.usage.mean_c
        by_charge = self.running and self.unplanned_c and not tracker.trace.pauses
        self.drawn, self.pace_c = tracker.trace.drawn, ahead.mean_c if by_charge else None
        self.due_s, cutoff_v = self.made_s + self._wait_s(tracker), cell.profile.cutoff_v
        lowest_v = min(ahead.at.now.blocks[:, VOLTAGE_V].min(initial=math.inf), tracker.gate.voltage_v)
        self.alert_v = cutoff_v + min(float(lowest_v - cutoff_v) / 2, _NEAR_CUTOFF_V)

    def _wait_s(self, tracker: Tracker) -> float:
        """News comes fastest in a young discharge, matters most near the end, and is lost in a restless load."""
        known = self.unplanned_c is None or tracker.trace.held_s > _STEADY_S
        least_s, *waits_s = _KNOWN_WAITS_S if known else _RESTLESS_WAITS_S
        if self.forecast.value is not None:
            waits_s.append(self.forecast.value * _REFRESH_SHARE)
        if self.running:
            waits_s.append(tracker.usage.active_s)
        return max(min(waits_s), least_s)

    def band(self, tracker: Tracker) -> Band:
        if not self.due_s:
            return _AT_CUTOFF if tracker.usage.running and tracker.discharge.cutoff else _IDLE[tracker.usage.mode]
        by_time_s, drawn = tracker.elapsed_s - self.made_s, tracker.trace.drawn - self.drawn
        if not self.pace_c:
            return self.forecast.less(by_time_s)
        by_charge_s = drawn * 3600.0 / self.pace_c if drawn > 0.0 else 0.0
        return self.forecast.less((by_time_s + by_charge_s) / 2.0, abs(by_time_s - by_charge_s) / 2.0)


def forecast_end(cell: Cell, ahead: RollForward) -> Work[Forecast]:
    """By the network, or by the circuit where that does better or the network was not trained."""
    network = cell.networks["eod"]
    if network.card.outside(**load_conditions(ahead)):
        method, note = "circuit", status.EOD_NETWORK_RANGE
        charge, correction_v = _circuit_band(ahead), np.tile(_CIRCUIT_ERROR_V * _SIGMAS, (LOAD_POINTS, 1))
    else:
        method, note = "network", None
        inputs = eod_inputs(ahead)
        end, correction_v = yield network, [inputs[name] for name in network.input_shapes]
        if ahead.load.planned and ahead.at.restless_before:
            # The circuit has been fitted to such peaks and names the one that trips; a blend falls between peaks.
            # Any peak that comes within the circuit's usual error of tripping may be the one.
            low = min(end[0], end[0] - end[1], ahead.encode(ahead.ends[EXACT + 1][0]))
            method, end = "circuit", np.array([low, 0, max(end[2], end[2] - end[1])])
        charge = ahead.decode(end.astype(float))
    low, value, high = (s if math.isfinite(s) else None for s in ahead.load.time_at_s(charge).tolist())
    method = f"{method}+{'plan' if ahead.load.planned else 'recent_load'}"
    band = Band(low, value, high, None if low is None else method, status.PLAN_ENDS_FIRST if high is None else note)
    return Forecast(band, charge, correction_v)


def _circuit_band(ahead: RollForward) -> Array:
    """From the filter's own doubts, with allowances for the circuit's knee and for a guessed load."""
    state, pace_c = ahead.at.tracker.charge, math.inf if ahead.load.planned else ahead.mean_c
    share = math.hypot(state.sigma(CAPACITY), 0.0 if ahead.load_known else 0.1, state.sigma(OFFSET) / pace_c)
    sigma = math.hypot(math.hypot(state.sigma(SOC), 0.04) * ahead.at.capacity, share * ahead.end_charge)
    return np.maximum(ahead.end_charge + sigma * _SIGMAS, 0.0)
