"""Rolling the circuit forward under the plan, or under the recent load."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median

import numpy as np

from bms_runtime.arrays import Array, Number, mean
from bms_runtime.elementwise import within
from bms_runtime.features.eod.learned import LearnedCircuit, Way
from bms_runtime.features.eod.pattern import Pattern, goes_on, recent_load, trickling
from bms_runtime.features.eod.situation import Situation
from bms_runtime.load import LoadPlan
from bms_runtime.load_ahead import LoadAhead, lags_of
from bms_runtime.profile import CellProfile
from bms_runtime.schedule import Schedule
from bms_runtime.tracking.tracker import Tracker

POINTS = 144
LEAST_C = 0.003
MARGIN = 0.05  # Of the capacity. Keeps a ratio of two charges finite at the very end.
# The circuit's end if it reads this much too high. The largest is for peaks that a log's averaging hides.
ERRORS_V, EXACT = np.array([-0.05, -0.015, 0.0, 0.015, 0.05, 0.12, 0.25]), 2
_PAST_EMPTY_SOC = 0.12
_GRID = np.linspace(0, 1, POINTS + 1)


@dataclass(frozen=True)
class RollForward:
    """An end is given as the charge that the mean course of `load` has drawn by then."""

    at: Situation
    circuit: LearnedCircuit
    load: LoadAhead
    way: Way
    voltage_v: Array  # A row per course.
    ends: list[list[float]]  # For each of `ERRORS_V`, those of the courses, in order.
    end_charge: float
    pattern: Pattern | None = None
    one_c: Array | None = None  # What 1 C is in a plan's unit, on `charge_grid`.

    @cached_property
    def load_known(self) -> bool:
        """From a plan, or taken to go on as it is. Otherwise the band allows for the load to vary."""
        return self.load.planned or goes_on(self.at, self.pattern)

    @cached_property
    def used(self) -> int:
        """How many points of the load it takes to pass the end."""
        return max(int(self.load.charge.searchsorted(self.end_charge)), 1) + 1

    @cached_property
    def mean_c(self) -> float:
        """Up to the end, over the time in use."""
        load = self.load
        if not load.planned:
            return max(float(load.charge[-1] * 3600 / load.mean_time_s[-1]), LEAST_C)
        return max(mean(load.rates_c[2, 0, self.used // 4 + 1 : self.used + 1]), LEAST_C)

    def encode(self, charge: Number) -> Array:
        margin = MARGIN * self.at.capacity
        return np.log((np.maximum(charge, 0.0) + margin) / (self.end_charge + margin))

    def decode(self, output: Number) -> Array:
        margin = MARGIN * self.at.capacity
        return np.maximum((self.end_charge + margin) * np.exp(output) - margin, 0.0)

    def stretched_v(self, charge: Array, rates_c: Array, end_charge: float) -> Array:
        """The voltage of a cell that is like this one, but ends at that charge."""
        return self.circuit.along(charge * math.exp(-float(self.encode(end_charge)))).voltage_v(rates_c)


def charge_grid(at: Situation) -> Array:
    return _GRID * (max(at.soc, 0.0) + _PAST_EMPTY_SOC) * at.capacity


def _schedule(tracker: Tracker, plan: LoadPlan | None) -> Schedule | None:
    now_s = tracker.gate.time_s
    return plan._schedule if plan and now_s is not None and plan._schedule.time_s[0] <= now_s else None


def can_roll(tracker: Tracker, plan: LoadPlan | None) -> bool:
    return tracker.usage.running or _schedule(tracker, plan) is not None or trickling(tracker)


def roll_forward(
    profile: CellProfile, tracker: Tracker, plan: LoadPlan | None, series: int = 1, parallel: int = 1
) -> RollForward | None:
    """Under the plan where it has begun, or else the recent load. None if there is neither."""
    if not can_roll(tracker, plan):
        return None
    at, schedule = Situation.of(profile, tracker), _schedule(tracker, plan)
    circuit, charge, pattern, one_c = LearnedCircuit.fit(at), charge_grid(at), None, None
    if schedule:
        one_c = _one_c(circuit, schedule, series, parallel)
        load = schedule.ahead(at.time_s, charge, at.depth, one_c, at.rates_c)
    else:
        load, pattern = recent_load(at, charge)
    way = circuit.along(load.charge)
    voltage_v = way.voltage_v(load.rates_c)
    found = np.sort(ends(load, load, voltage_v, profile.cutoff_v + ERRORS_V)).tolist()
    return RollForward(at, circuit, load, way, voltage_v, found, median(found[EXACT]), pattern, one_c)


def _one_c(circuit: LearnedCircuit, schedule: Schedule, series: int, parallel: int) -> Array:
    """The current that a power draws depends on the voltage, which depends on that current."""
    at, profile = circuit.at, circuit.at.profile
    charge, one_c_a = charge_grid(at), profile.nominal_capacity_ah * parallel
    if not schedule.is_power:
        return np.full_like(charge, one_c_a)
    cell_v = profile.circuit.ocv_at_v(at.soc - charge / at.capacity)
    way = circuit.along(charge)
    for _ in range(3):
        one_c_w = np.maximum(cell_v, profile.cutoff_v) * series * one_c_a
        rates_c = schedule.ahead(at.time_s, charge, at.depth, one_c_w, at.rates_c).rates_c[:, 0]
        rates_c[0] = (rates_c[0] + rates_c[2]) / 2  # Most of the energy flows well under the peak at each point.
        cell_v = way.voltage_v(rates_c)
    return np.maximum(cell_v, profile.cutoff_v) * series * one_c_a


def plain_circuit_v(at: Situation, load: LoadAhead) -> Array:
    """As the filter has it."""
    soc = at.soc - load.charge / at.capacity
    return at.tracker.charge.voltage_v(at.profile, soc, lags_of(load.rates_c), at.tracker.cell_c)


def ends(clock: LoadAhead, load: LoadAhead, voltage_v: Array, limits_v: Array) -> Array:
    """Where each course of `load` first meets each limit, as the charge that `clock` has drawn at that time."""
    under = voltage_v <= limits_v[:, None, None]
    under[..., -1] = True
    after, course = under.argmax(axis=2), np.arange(len(voltage_v))
    before = np.maximum(after - 1, 0)
    before_v = voltage_v[course, before]
    share = within((before_v - limits_v[:, None]) / np.maximum(before_v - voltage_v[course, after], 1e-9), 0.0, 1.0)
    if load.planned:
        return load.charge[before] + share * (load.charge[after] - load.charge[before])
    return clock.charge_at(load.time_s[course, before] * (1 - share) + load.time_s[course, after] * share)
