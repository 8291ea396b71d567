"""End of discharge: forecast now and then, and counted down in between."""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.eod import RollForward, eod_inputs, load_conditions, roll_forward
from bms_runtime.load import LoadPlan
from bms_runtime.tracking.filter import CAPACITY, SOC
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.tracking.usage import REST_C

_REFRESH_S = (5.0, 60.0)
_REFRESH_SHARE = 1 / 30  # Of the time left.
_LOAD_CHANGE = 0.1
_IDLE = {"rest": status.AT_REST, "charge": status.CHARGING, "discharge": status.LOAD_TOO_NEW}


@dataclass
class LiveEod:
    forecast: Band = field(default_factory=Band)
    made_s: float = 0.0
    due_s: float = 0.0
    unplanned_c: float | None = None  # The load that the forecast assumed, where it had no plan.

    def expire(self) -> None:
        self.due_s = 0.0

    def band(self, cell: Cell, tracker: Tracker, plan: LoadPlan | None) -> Band:
        usage = tracker.usage
        running = usage.mode == "discharge" and usage.settled
        if running and tracker.discharge.cutoff is not None:
            self.expire()
            return Band(0.0, 0.0, 0.0, "measured", status.AT_CUTOFF)
        if self.unplanned_c is not None and (not running or abs(usage.mean_c / self.unplanned_c - 1) > _LOAD_CHANGE):
            self.expire()
        if tracker.elapsed_s >= self.due_s:
            ahead = None
            if running or plan is not None:
                ahead = roll_forward(cell.profile, tracker, plan, cell.series, cell.parallel)
            if ahead is None:
                # A blip of load as a charger switches on is no young discharge.
                return Band(note=_IDLE["charge" if tracker.charge.lags.rate_c > REST_C else usage.mode])
            self.forecast, self.made_s = _forecast(cell, tracker, ahead), tracker.elapsed_s
            self.unplanned_c = None if ahead.load.planned else usage.mean_c
            left_s = math.inf if self.forecast.value is None else self.forecast.value
            self.due_s = self.made_s + min(max(left_s * _REFRESH_SHARE, _REFRESH_S[0]), _REFRESH_S[1])
        return self.forecast.less(tracker.elapsed_s - self.made_s)


def _forecast(cell: Cell, tracker: Tracker, ahead: RollForward) -> Band:
    network = cell.networks["eod"]
    method, note = "network", None
    if network.card.outside(**load_conditions(cell.profile, tracker, ahead)):
        method, note = "circuit", status.EOD_NETWORK_RANGE
        charge = _circuit_band(tracker, ahead)
    else:
        charge = ahead.decode(network.quantiles(eod_inputs(cell.profile, tracker, ahead)))
    low, value, high = (s if math.isfinite(s) else None for s in ahead.load.time_at_s(charge).tolist())
    method = f"{method}+{'plan' if ahead.load.planned else 'recent_load'}"
    return Band(low, value, high, None if low is None else method, status.PLAN_ENDS_FIRST if high is None else note)


def _circuit_band(tracker: Tracker, ahead: RollForward) -> np.ndarray:
    """From the filter's own doubts, with allowances for the circuit's knee and for a guessed load."""
    state = tracker.charge
    share = math.hypot(state.sigma(CAPACITY), 0.0 if ahead.load.planned else 0.1)
    sigma = math.hypot(math.hypot(state.sigma(SOC), 0.04) * ahead.capacity, share * ahead.end_charge)
    return np.maximum(ahead.end_charge + sigma * BAND_SIGMAS * np.array([-1, 0, 1]), 0.0)
