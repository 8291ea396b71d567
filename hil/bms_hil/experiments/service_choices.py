"""What sets one pack in service apart from another, and how it is drawn."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta

from bms_bridge import InputError
from bms_bridge.settings import Positive, Settings, convert
from bms_hil.experiments.cycler import Sensor
from bms_hil.loads.generator import log_uniform

_Option = TypeVar("_Option")
_Small = Annotated[float, Meta(ge=0, le=0.1)]
_Signed = Annotated[float, Meta(ge=-0.2, le=0.2)]
# `Sensor.random` has offsets for a run of hours. Over weeks they would outweigh a bus's whole load.
_OFFSET_SHARE = 0.15
_HIGH_VOLTAGE_SERIES = 60  # No shorter string is read in whole volts.


class ServiceChoices(Settings, kw_only=True):
    """Voltages are one cell's but for `resolution_v`, and each spread is a standard deviation between cells."""

    use: Literal["car", "bus", "home"]
    daily_charge: Annotated[float, Meta(ge=0.02, le=1.5)]
    drive_c_rate: Annotated[float, Meta(ge=0.02, le=0.5)]
    lowest_soc: Annotated[float, Meta(ge=0.05, le=0.45)]
    start_soc: Annotated[float, Meta(ge=0.05, le=1)]
    ambient_c: Annotated[float, Meta(ge=-10, le=45)]

    limit_v: Positive
    taper: Literal["cv", "stepped", "none"]
    charge_c_rate: Annotated[float, Meta(ge=0.05, le=2)]
    habit_soc: Annotated[float, Meta(ge=0.5, le=1)]  # 1 is no habit: every charge goes on to the limit.
    full_every_days: Annotated[int, Meta(ge=0)]  # In spite of a habit. 0 is never.

    series: Annotated[int, Meta(ge=1, le=1000)]
    capacity_ah: Positive
    wear: Annotated[float, Meta(ge=0, le=0.5)]
    fade_per_year: Annotated[float, Meta(ge=0, le=0.5)]
    resistance_v_per_c: Annotated[float, Meta(ge=0.01, le=0.3)]
    capacity_spread: _Small
    resistance_spread: Annotated[float, Meta(ge=0, le=0.3)]
    imbalance_soc: _Small
    # A longer string repeats so many. These are never drawn: a pack has a failing cell only where it is asked for.
    distinct_cells: Annotated[int, Meta(ge=1, le=1000)] = 8
    failing_cell: Annotated[int, Meta(ge=1)] = 1
    failing_capacity_ratio: Annotated[float, Meta(ge=0.5, le=1)] = 1.0
    failing_resistance_ratio: Annotated[float, Meta(ge=1, le=10)] = 1.0
    leak_per_day: _Small = 0.0
    leak_from_day: Annotated[float, Meta(ge=0)] = 0.0

    step_s: Annotated[float, Meta(ge=1, le=600)]
    sleeps: bool
    miss_chance: Annotated[float, Meta(ge=0, le=1)]
    reboots_per_day: Annotated[float, Meta(ge=0, le=100)]
    skew_s: Annotated[float, Meta(ge=-30, le=30)]
    resolution_v: Annotated[float, Meta(ge=0, le=10)]

    gain: Annotated[float, Meta(ge=0.5, le=1.5)]
    offset_c_rate: _Signed
    noise_c_rate: _Small
    noise_v: _Small

    bms_gain: Annotated[float, Meta(ge=0.5, le=1.5)]
    bms_drift_per_day: _Signed
    bms_empty_soc: Annotated[float, Meta(ge=-0.2, le=0.3)]
    bms_full_soc: Annotated[float, Meta(ge=0.7, le=1.2)]


class _Voltages(NamedTuple):
    nominal_v: float
    usual_limits_v: tuple[float, ...]
    # Outside these a charger would stop on LFP's plateau, or go far past the cell's curve.
    lowest_limit_v: float
    highest_limit_v: float


_LAYERED_OXIDE = _Voltages(3.7, (4.1, 4.2, 4.28), 3.95, 4.3)
_VOLTAGES = {
    "nmc": _LAYERED_OXIDE,
    "nca": _LAYERED_OXIDE,
    "lco": _LAYERED_OXIDE,
    "lfp": _Voltages(3.2, (3.46, 3.48, 3.5, 3.55, 3.6, 3.65), 3.45, 3.7),
}


class _Ranges(NamedTuple):
    """Of one use."""

    pack_v: tuple[float, float]
    capacity_ah: tuple[float, float]
    daily_charge: tuple[float, float]
    drive_c_rate: tuple[float, float]
    charge_c_rate: tuple[float, float]


_RANGES = {
    "car": _Ranges((310, 380), (60, 230), (0.2, 0.6), (0.06, 0.25), (0.12, 0.8)),
    "bus": _Ranges((490, 620), (300, 650), (0.35, 0.65), (0.045, 0.1), (0.15, 0.5)),
    "home": _Ranges((48, 52), (50, 600), (0.4, 1.0), (0.1, 0.1), (0.2, 0.5)),
}


def random_choices(rng: np.random.Generator, chemistry: str, overrides: Mapping[str, Any]) -> ServiceChoices:
    """Everything is drawn, overridden or not, so that an override leaves the other draws as they were.

    Only `use` sets the ranges of others, and `series` that of `resolution_v`.

    Raises:
        InputError: The chemistry is not simulated, or an override is unknown or out of its range.
    """
    if chemistry not in _VOLTAGES:
        raise InputError(f"No pack of chemistry '{chemistry}' can be simulated. Choose from {', '.join(_VOLTAGES)}.")
    voltages = _VOLTAGES[chemistry]
    overrides = {name: value.item() if isinstance(value, np.generic) else value for name, value in overrides.items()}

    def pick(*options: _Option) -> _Option:
        return options[int(rng.random() * len(options))]

    use = overrides.get("use", pick(*_RANGES))
    if not isinstance(use, str) or use not in _RANGES:
        raise InputError(f"use: choose from {', '.join(_RANGES)}.")
    ranges = _RANGES[use]
    vehicle = use != "home"
    series = overrides.get("series")
    high_voltage = series >= _HIGH_VOLTAGE_SERIES if isinstance(series, int) else vehicle
    sensor = Sensor.random(rng)
    drawn = {
        "use": use,
        "daily_charge": rng.uniform(*ranges.daily_charge),
        "drive_c_rate": log_uniform(rng, *ranges.drive_c_rate),
        "lowest_soc": rng.uniform(0.1, 0.25),
        "start_soc": rng.uniform(0.4, 0.95),
        "ambient_c": rng.uniform(10, 32),
        "limit_v": pick(*voltages.usual_limits_v),
        # A solar inverter always holds its voltage.
        "taper": pick("cv", "stepped", "none") if vehicle else pick("cv"),
        "charge_c_rate": log_uniform(rng, *ranges.charge_c_rate),
        "habit_soc": pick(*[1.0] * 7, 0.8, 0.8, 0.9),
        "full_every_days": pick(0, 0, 7, 14),
        "series": round(rng.uniform(*ranges.pack_v) / voltages.nominal_v),
        "capacity_ah": 5 * round(rng.uniform(*ranges.capacity_ah) / 5),
        "wear": rng.uniform(0, 0.25),
        "fade_per_year": rng.uniform(0.01, 0.04),
        "resistance_v_per_c": log_uniform(rng, 0.05, 0.16),
        "capacity_spread": rng.uniform(0.003, 0.02),
        "resistance_spread": rng.uniform(0.02, 0.1),
        "imbalance_soc": log_uniform(rng, 0.001, 0.02),
        "step_s": pick(10, 10, 20, 30, 60),
        "sleeps": rng.random() < 0.85 and vehicle,
        "miss_chance": pick(0, 0.03, 0.1) * (1 if vehicle else 0.3),
        "reboots_per_day": pick(0, 0.5, 3),
        "skew_s": pick(0, 1) * rng.uniform(-3, 3),
        "resolution_v": pick(1, 0.1) if high_voltage else pick(0.1, 0.01),
        "gain": sensor.gain,
        "offset_c_rate": _OFFSET_SHARE * sensor.offset_c_rate,
        "noise_c_rate": sensor.noise_c_rate,
        "noise_v": sensor.noise_v,
        "bms_gain": math.exp(rng.normal(0, 0.03)),
        "bms_drift_per_day": rng.normal(0, 0.004),
        "bms_empty_soc": rng.uniform(0, 0.08),
        "bms_full_soc": rng.uniform(0.97, 1.02),
    }
    choices = convert(drawn | overrides, ServiceChoices, "")
    if choices.failing_cell > min(choices.series, choices.distinct_cells):
        raise InputError("failing_cell: give a number up to series and distinct_cells.")
    if not voltages.lowest_limit_v <= choices.limit_v <= voltages.highest_limit_v:
        raise InputError(
            f"limit_v: give one {chemistry} cell's, from {voltages.lowest_limit_v} to {voltages.highest_limit_v} V."
        )
    return choices
