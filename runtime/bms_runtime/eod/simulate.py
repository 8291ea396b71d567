"""Simulating the corrected circuit to the cut-off, under the plan or under the recent load."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median

import numpy as np

from bms_runtime.eod.discharge_log import DischargeLog
from bms_runtime.eod.ecm_residual import CorrectedPath, EcmResidual
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.load_forecast import LoadPattern, is_constant, recent_load, trickling
from bms_runtime.eod.load_scenarios import LoadScenarios
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.schedule import Schedule
from bms_runtime.signals.live import Signals
from bms_runtime.soc.ekf import Ekf
from bms_runtime.util.arrays import Array, mean
from bms_runtime.util.elementwise import within

POINTS = 144
LEAST_C_RATE = 0.003
MARGIN = 0.05  # Of the capacity. Keeps a ratio of two charges finite at the very end.
# The circuit's end is also found if it reads this much too high. The largest is for peaks that a log's averaging hides.
ERRORS_V = np.array([-0.05, -0.015, 0.0, 0.015, 0.05, 0.12, 0.25])
EXACT = 2  # The place of no error.
_PAST_EMPTY_SOC = 0.12
_GRID = np.linspace(0, 1, POINTS + 1)


@dataclass(frozen=True)
class Simulation:
    """An end is given as the charge that the mean scenario of `load` has drawn by then."""

    start: ForecastState
    residual: EcmResidual
    load: LoadScenarios
    path: CorrectedPath
    voltage_v: Array  # A row per scenario.
    ends: list[list[float]]  # For each of `ERRORS_V`, those of the scenarios, in order.
    end_charge: float
    pattern: LoadPattern | None = None
    draw_per_c: Array | None = None  # What 1 C is in a plan's unit, on `charge_grid`.

    @cached_property
    def load_known(self) -> bool:
        """From a plan, or taken to go on as it is. Otherwise the band allows for the load to vary."""
        return self.load.planned or is_constant(self.start, self.pattern)

    @cached_property
    def used(self) -> int:
        """How many points of the load it takes to pass the end."""
        return max(int(self.load.charge.searchsorted(self.end_charge)), 1) + 1

    @cached_property
    def mean_c_rate(self) -> float:
        """The mean load up to the end, over the time in use."""
        load = self.load
        if not load.planned:
            return max(float(load.charge[-1] * 3600 / load.mean_time_s[-1]), LEAST_C_RATE)
        return max(mean(load.c_rates[2, 0, self.used // 4 + 1 : self.used + 1]), LEAST_C_RATE)

    def encode(self, charge: Array | float) -> Array:
        """An end as the network has it: the logarithm of its ratio to the circuit's."""
        margin = MARGIN * self.start.capacity
        return np.log((np.maximum(charge, 0.0) + margin) / (self.end_charge + margin))

    def decode(self, output: Array) -> Array:
        margin = MARGIN * self.start.capacity
        return np.maximum((self.end_charge + margin) * np.exp(output) - margin, 0.0)

    def stretched_v(self, charge: Array, c_rates: Array, end_charge: float) -> Array:
        """The voltage of a cell that is like this one, but ends at that charge."""
        return self.residual.along(charge * math.exp(-float(self.encode(end_charge)))).voltage_v(c_rates)


def charge_grid(start: ForecastState) -> Array:
    return _GRID * (max(start.soc, 0.0) + _PAST_EMPTY_SOC) * start.capacity


def has_load(signals: Signals, ekf: Ekf, log: DischargeLog, plan: LoadPlan | None) -> bool:
    """Whether there is a load to simulate."""
    return signals.load.running or _begun(signals, plan) is not None or trickling(signals.load, ekf, log.level)


def simulate(start: ForecastState, plan: LoadPlan | None, series: int = 1, parallel: int = 1) -> Simulation | None:
    """Under the plan where it has begun, or else the recent load. None if there is neither."""
    if not has_load(start.signals, start.ekf, start.log, plan):
        return None
    residual = EcmResidual(start)
    charge = charge_grid(start)
    pattern = None
    draw_per_c = None
    if schedule := _begun(start.signals, plan):
        draw_per_c = _draw_per_c(residual, schedule, series, parallel)
        load = schedule.by_charge(start.signals.time_s, charge, start.depth, draw_per_c, start.c_rates)
    else:
        load, pattern = recent_load(start, charge)
    path = residual.along(load.charge)
    voltage_v = path.voltage_v(load.c_rates)
    found = np.sort(ends(load, load, voltage_v, start.profile.cutoff_v + ERRORS_V)).tolist()
    return Simulation(start, residual, load, path, voltage_v, found, median(found[EXACT]), pattern, draw_per_c)


def plain_circuit_v(start: ForecastState, load: LoadScenarios) -> Array:
    """The voltage of the circuit as the EKF has it, with no correction."""
    return start.circuit_v(start.soc - load.charge / start.capacity, load.c_rates)


def ends(clock: LoadScenarios, load: LoadScenarios, voltage_v: Array, limits_v: Array) -> Array:
    """Where each scenario of `load` first meets each limit, as the charge that `clock` has drawn at that time."""
    under = voltage_v <= limits_v[:, None, None]
    under[..., -1] = True
    after = under.argmax(axis=2)
    before = np.maximum(after - 1, 0)
    scenario = np.arange(len(voltage_v))
    before_v = voltage_v[scenario, before]
    share = within((before_v - limits_v[:, None]) / np.maximum(before_v - voltage_v[scenario, after], 1e-9), 0.0, 1.0)
    if load.planned:
        return load.charge[before] + share * (load.charge[after] - load.charge[before])
    return clock.charge_at(load.time_s[scenario, before] * (1 - share) + load.time_s[scenario, after] * share)


def _begun(signals: Signals, plan: LoadPlan | None) -> Schedule | None:
    now_s = signals.clock.time_s
    return plan.schedule if plan and now_s is not None and plan.schedule.time_s[0] <= now_s else None


def _draw_per_c(residual: EcmResidual, schedule: Schedule, series: int, parallel: int) -> Array:
    """The current that a power draws depends on the voltage, which depends on that current."""
    start = residual.start
    profile = start.profile
    charge = charge_grid(start)
    one_c_a = profile.nominal_capacity_ah * parallel
    if not schedule.is_power:
        return np.full_like(charge, one_c_a)
    cell_v = profile.circuit.ocv_at_v(start.soc - charge / start.capacity)
    path = residual.along(charge)
    for _ in range(3):
        one_c_w = np.maximum(cell_v, profile.cutoff_v) * series * one_c_a
        c_rates = schedule.by_charge(start.signals.time_s, charge, start.depth, one_c_w, start.c_rates).c_rates[:, 0]
        c_rates[0] = (c_rates[0] + c_rates[2]) / 2  # Most of the energy flows well under the peak at each point.
        cell_v = path.voltage_v(c_rates)
    return np.maximum(cell_v, profile.cutoff_v) * series * one_c_a
