"""The daily routines of a fleet car, a bus and a home battery. Each day starts at five in the morning."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bms_hil.experiments.operation import CHARGE_STEP_S, DAY_S, DRIVE_STEP_S, Operation, Truth
from bms_hil.experiments.service_choices import ServiceChoices
from bms_hil.loads.drives import drive_cycles
from bms_hil.loads.household import household_c_rate

_FIRST_HOUR = 5.0
_LAST_TRIP_S = 16 * 3600.0  # Into the day.
_HOME_EPISODES = 4
# What the drive train can draw, and give back.
_PEAK_C_RATE = 2.0
_BRAKING_C_RATE = 0.8


class Episode(NamedTuple):
    """A trip, a charge, a stay or some hours of a home: what a logger has or lacks as a whole."""

    parked: bool
    truth: Truth


class _Vehicle(NamedTuple):
    styles: tuple[int, ...]  # Of `drive_cycles`.
    trip_s: tuple[float, float]
    stop_s: tuple[float, float]
    plug_in_chance: float  # On a night when tomorrow does not need it.


_VEHICLES = {
    "car": _Vehicle((0, 0, 1, 1, 2, 3), (600, 5400), (300, 10_000), 0.6),
    "bus": _Vehicle((0,), (2700, 5400), (240, 1800), 1.0),
}


def routine(rng: np.random.Generator, operation: Operation, choices: ServiceChoices, days: int) -> Iterator[Episode]:
    for day in range(1, days + 1):
        due = choices.habit_soc < 1 and choices.full_every_days > 0 and day % choices.full_every_days == 0
        until_soc = math.inf if due or choices.habit_soc == 1 else choices.habit_soc
        if choices.use == "home":
            yield from _home_day(rng, operation, choices, until_soc, due)
        else:
            yield from _vehicle_day(rng, operation, choices, until_soc, day * DAY_S, due)


def _home_day(
    rng: np.random.Generator, operation: Operation, choices: ServiceChoices, until_soc: float, due: bool
) -> Iterator[Episode]:
    hour = _FIRST_HOUR + np.arange(0, DAY_S, CHARGE_STEP_S) / 3600
    c_rate = household_c_rate(rng, hour, choices.daily_charge)
    if due:  # The day may be dull, so the grid helps.
        c_rate[(hour > 10) & (hour < 17)] = choices.charge_c_rate
    operation.plug_in(until_soc)
    # The inverter is rated alike both ways.
    for part in np.array_split(np.maximum(c_rate, -choices.charge_c_rate), _HOME_EPISODES):
        operation.exchange(part)
        yield Episode(False, operation.take())


def _vehicle_day(
    rng: np.random.Generator, operation: Operation, choices: ServiceChoices, until_soc: float, end_s: float, due: bool
) -> Iterator[Episode]:
    vehicle = _VEHICLES[choices.use]
    home_s = end_s - DAY_S + _LAST_TRIP_S
    day_off = rng.random() < 0.1 and end_s > DAY_S
    driving_s = 0.0 if day_off else 3600 * choices.daily_charge * rng.uniform(0.6, 1.3) / choices.drive_c_rate
    stop_s = rng.uniform(0, 9000)
    while driving_s > 0 and operation.time_s + stop_s < home_s:
        yield _stay(operation, stop_s)
        trip_s = rng.uniform(*vehicle.trip_s)
        if operation.soc - 1.5 * choices.drive_c_rate * trip_s / 3600 < choices.lowest_soc:
            yield _charge(rng, operation, until_soc, rng.uniform(1800, 5400))
        yield _trip(rng, operation, vehicle, choices.drive_c_rate, trip_s)
        driving_s -= trip_s
        stop_s = rng.uniform(*vehicle.stop_s)
    needed = due or operation.soc - 1.3 * choices.daily_charge < choices.lowest_soc
    if (rng.random() < vehicle.plug_in_chance or needed) and operation.soc < min(until_soc, 1) - 0.05:
        yield _stay(operation, max(home_s - operation.time_s, 0) * rng.random() + rng.uniform(60, 3600))
        yield _charge(rng, operation, until_soc, end_s - operation.time_s - 600)
    yield _stay(operation, end_s - operation.time_s)


def _stay(operation: Operation, duration_s: float) -> Episode:
    operation.rest(duration_s)
    return Episode(True, operation.take())


def _trip(rng: np.random.Generator, operation: Operation, vehicle: _Vehicle, c_rate: float, trip_s: float) -> Episode:
    cycle = drive_cycles()[rng.choice(vehicle.styles)]
    seconds = rng.integers(len(cycle)) + np.arange(0, trip_s, DRIVE_STEP_S).astype(int)
    load_c_rate = c_rate * rng.uniform(0.8, 1.25) * cycle.take(seconds, mode="wrap")
    _switched_on(rng, operation)
    operation.drive(load_c_rate.clip(-_PEAK_C_RATE, _BRAKING_C_RATE))
    _switched_on(rng, operation)
    return Episode(False, operation.take())


def _charge(rng: np.random.Generator, operation: Operation, until_soc: float, longest_s: float) -> Episode:
    _switched_on(rng, operation)
    operation.plug_in(until_soc)
    operation.charge(longest_s)
    _switched_on(rng, operation)
    return Episode(False, operation.take())


def _switched_on(rng: np.random.Generator, operation: Operation) -> None:
    """All the rest that a sleeping logger sees, which may be less than one of its steps."""
    operation.rest(rng.uniform(2, 60))
