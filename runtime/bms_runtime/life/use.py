"""The use that a cell has had and is to have, summed up as the wear that it does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.priors import USUAL_CHARGE_C_RATE, USUAL_SOC, USUAL_TEMPERATURE_C, AgeingPrior
from bms_runtime.soh.history import MIN_MEASUREMENTS, RATES, History, RatePlan
from bms_runtime.util.arrays import Array

PACE = "cycles_per_day"
# The columns of a history that stress a cell, and what stands in for one that has no value.
ASSUMED = {"temperature_c": USUAL_TEMPERATURE_C, "soc": USUAL_SOC, "charge_c_rate": USUAL_CHARGE_C_RATE, "depth": 1.0}


@dataclass(frozen=True)
class Plan:
    """Conditions from each `start` on, which is a day or a cycle. `values` go by a history's names, or `PACE`."""

    start: Array
    by_days: bool
    values: Mapping[str, Array]

    def without(self, *names: str) -> "Plan":
        return replace(self, values={name: one for name, one in self.values.items() if name not in names})


@dataclass(frozen=True)
class Course:
    """Points in a cell's life, with running totals of its use. What the record does not count stays at zero."""

    days: Array
    cycle: Array
    stressed_days: Array  # Each day times its calendar stress.
    stressed_cycles: Array

    def columns(self) -> tuple[Array, Array, Array, Array]:
        return self.days, self.cycle, self.stressed_days, self.stressed_cycles

    def take(self, rows: slice | Array | list[int]) -> "Course":
        return Course(*(column[rows] for column in self.columns()))


def past_course(history: History, prior: AgeingPrior) -> Course:
    """A point for each row, and a last one for the present. A row's conditions are those since the row before."""
    since = history.since
    days = np.nan_to_num(np.r_[history.days, history.days[-1] + since.days])
    cycle = np.nan_to_num(np.r_[history.cycle, history.cycle[-1] + since.cycles])
    latest = {"temperature_c": since.temperature_c, "soc": since.soc}
    conditions = {
        name: filled(np.r_[getattr(history, name), latest.get(name, np.nan)], usual) for name, usual in ASSUMED.items()
    }
    return _summed(days, cycle, conditions, prior)


def filled(values: Array, default: float) -> Array:
    """Each gap is bridged from its neighbours, and an empty column takes the default."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), default)
    rows = np.arange(len(values))
    return np.interp(rows, rows[known], values[known])


def _summed(days: Array, cycle: Array, conditions: Mapping[str, Array], prior: AgeingPrior) -> Course:
    calendar, cycling = _stresses(conditions, prior)
    stressed_days = np.cumsum(calendar * np.diff(days, prepend=0))
    return Course(days, cycle, stressed_days, np.cumsum(cycling * np.diff(cycle, prepend=0)))


@dataclass(frozen=True)
class Habit:
    """The recent use, which is taken to go on. A whole year evens out the seasons."""

    timed: bool  # Whether the record counts days. If not, the future is counted in cycles.
    cycles_per_day: float
    calendar_stress: float
    cycle_stress: float
    conditions: Mapping[str, float]

    @property
    def cycling(self) -> bool:
        return not self.timed or self.cycles_per_day > 0

    @staticmethod
    def of(history: History, past: Course, prior: AgeingPrior) -> "Habit":
        """`past` comes from `past_course`."""
        if history.timed:
            recent = int(np.searchsorted(past.days, past.days[-1] - tuning.RECENT_USE_DAYS, side="right")) - 1
            first = min(max(recent, 0), len(history.soh) - MIN_MEASUREMENTS)
        else:
            first = len(history.soh) - MIN_MEASUREMENTS
        # A record with few rows is taken from its origin.
        days, cycles, stressed_days, stressed_cycles = (
            float(column[-1] - (column[first] if first >= 0 else 0.0)) for column in past.columns()
        )
        conditions = {
            name: float(filled(getattr(history, name), usual)[max(first, 0) :].mean())
            for name, usual in ASSUMED.items()
        }
        calendar, cycling = _stresses({name: np.array(value) for name, value in conditions.items()}, prior)
        return Habit(
            history.timed,
            cycles / days if days > 0 else 0.0,
            stressed_days / days if days > 0 else float(calendar),
            stressed_cycles / cycles if cycles > 0 else float(cycling),
            conditions,
        )


def _stresses(conditions: Mapping[str, Array], prior: AgeingPrior) -> tuple[Array, Array]:
    return (
        prior.calendar_stress(conditions["temperature_c"], conditions["soc"]),
        prior.cycle_stress(conditions["charge_c_rate"], conditions["depth"]),
    )


def future_course(past: Course, habit: Habit, ahead: Array, prior: AgeingPrior, plan: Plan | None = None) -> Course:
    """From the present on. `ahead` rises from 0, in days if the record counts them and else in cycles."""
    starts = np.r_[0.0, _starts_ahead(past, habit, plan).clip(0, ahead[-1])] if plan else np.zeros(1)

    def planned(name: str, usual: float) -> Array:
        given = plan.values.get(name) if plan else None
        return np.full(len(starts), usual) if given is None else np.r_[usual, given]

    calendar, cycling = _stresses({name: planned(name, usual) for name, usual in habit.conditions.items()}, prior)
    # As ratios, so that a plan which repeats the recent means changes nothing.
    calendar = calendar * habit.calendar_stress / calendar[0]
    cycling = cycling * habit.cycle_stress / cycling[0]
    clock = np.full(len(starts), float(habit.timed))
    pace = planned(PACE, habit.cycles_per_day) if habit.timed else np.ones(len(starts))
    knots = np.r_[starts, ahead[-1]]
    rates = (clock, pace, calendar * clock, cycling * pace)
    return Course(
        *(
            column[-1] + np.interp(ahead, knots, np.r_[0, np.cumsum(rate * np.diff(knots))])
            for column, rate in zip(past.columns(), rates, strict=True)
        )
    )


def _starts_ahead(past: Course, habit: Habit, plan: Plan) -> Array:
    if plan.by_days:
        return plan.start - past.days[-1]
    cycles = plan.start - 1 - past.cycle[-1]  # Cycle n runs from n - 1 to n.
    return cycles / max(habit.cycles_per_day, 1e-9) if habit.timed else cycles


def rate_plan(plan: Plan | None, future: Course) -> RatePlan | None:
    """The plan's C-rates by cycle, as the networks read them; None if it has none."""
    if plan is None or not set(RATES) & set(plan.values):
        return None
    cycle = np.interp(plan.start, future.days, future.cycle) + 1 if plan.by_days else plan.start
    return RatePlan(cycle, *(plan.values.get(name, np.full(len(cycle), math.nan)) for name in RATES))
