"""Inputs of the life network, and the meaning of its outputs.

History and horizon both stretch with the cell's age, so one network serves lives of 50 and 5,000 cycles.
"""

from dataclasses import dataclass, fields

import numpy as np

from bms_runtime.arrays import Array, running_median

MIN_MEASUREMENTS = 5
HISTORY_STEPS = 32
HORIZON = np.geomspace(0.01, 120.0, 48)
HISTORY_FEATURES = 15
FUTURE_FEATURES = 6
INPUT_SHAPES = {"history": (HISTORY_STEPS, HISTORY_FEATURES), "future": (len(HORIZON), FUTURE_FEATURES)}
_YOUTH_CYCLES = 20.0  # Keeps the horizon long enough for a cell with only a few cycles.
_FADE_UNIT = 0.03


@dataclass(frozen=True)
class History:
    """One row per capacity measurement, in rising `cycle`. NaN marks what was not measured."""

    cycle: Array
    soh: Array
    resistance_ohm: Array
    temperature_c: Array
    charge_rate_c: Array
    discharge_rate_c: Array
    charge_curve_shift: Array
    discharge_curve_shift: Array

    @staticmethod
    def of(cycle: Array, soh: Array, **optional: Array) -> "History":
        absent = {field.name: np.full(len(cycle), np.nan) for field in fields(History)[2:]}
        return History(cycle, soh, **(absent | optional))

    def take(self, rows: slice | Array) -> "History":
        return History(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class RatePlan:
    """C-rates from each `cycle` on. NaN keeps the cell's recent rate."""

    cycle: Array
    charge_rate_c: Array
    discharge_rate_c: Array


def curve_shift(curves_ah: Array, nominal_capacity_ah: float) -> Array:
    """How far each Q(V) curve has changed shape since the first: Severson's early sign of short life."""
    return np.std(curves_ah - curves_ah[0], axis=1) / nominal_capacity_ah


def smooth_soh(history: History) -> Array:
    """SoH without spikes, also where the spike is the first or the latest measurement."""
    smooth = running_median(history.soh, 5)
    for edge in (slice(0, 7), slice(-1, -8, -1)):
        cycle, soh = history.cycle[edge], history.soh[edge]
        first, second = np.triu_indices(len(cycle), 1)
        slope = np.median((soh[second] - soh[first]) / (cycle[second] - cycle[first]))
        smooth[edge][:2] = np.median(soh - slope * cycle) + slope * cycle[:2]
    return smooth


def future_cycles(history: History) -> Array:
    return history.cycle[-1] + (history.cycle[-1] + _YOUTH_CYCLES) * HORIZON


def encode_fade(fade: Array) -> Array:
    """Compress the SoH lost from now on, so that the distant future does not swamp the loss."""
    return np.arcsinh(fade / _FADE_UNIT)


def decode_fade(output: Array) -> Array:
    return np.sinh(output) * _FADE_UNIT


def recent_rate_c(rates_c: Array) -> float:
    known = rates_c[rates_c > 0][-20:]
    return float(known.mean()) if len(known) else np.nan


def life_inputs(history: History, smooth: Array, lfp: bool, plan: RatePlan | None = None) -> dict[str, Array]:
    """`smooth` is `smooth_soh(history)`."""
    cycle = history.cycle
    edges = np.linspace(cycle[0], cycle[-1], HISTORY_STEPS + 1)
    area = np.concatenate([[0], np.cumsum(np.diff(cycle) * (smooth[1:] + smooth[:-1]) / 2)])
    dense = len(cycle) > 4 * HISTORY_STEPS
    steps = edges[1:]
    soh = np.diff(np.interp(edges, cycle, area)) / np.diff(edges) if dense else np.interp(steps, cycle, smooth)

    def optional(values: Array, relative: bool = False) -> tuple[Array, Array]:
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(HISTORY_STEPS), np.zeros(HISTORY_STEPS)
        clean = running_median(values[known], 5)
        clean -= np.median(clean[:5]) if relative else 0.0
        present = (steps >= cycle[known][0]) & (steps <= cycle[known][-1] + edges[1] - edges[0])
        return np.interp(steps, cycle[known], clean).clip(-3, 3) * present, present

    resistance_ohm = np.where(history.resistance_ohm > 0, history.resistance_ohm, np.nan)
    past = [
        (soh - 0.9) * 6,
        np.arcsinh((soh - smooth[-1]) / 0.004) / 2,
        np.arcsinh(np.gradient(soh) * HISTORY_STEPS / 0.01) / 2,
        np.log(steps + _YOUTH_CYCLES) - 5,
        steps / (cycle[-1] + 1),
        np.full(HISTORY_STEPS, np.log10(np.mean(np.abs(history.soh - smooth)) + 2e-4) + 3),
        np.full(HISTORY_STEPS, float(lfp)),
        *optional(np.log(resistance_ohm) * 5, relative=True),
        *optional((history.temperature_c - 30) / 15),
        *optional(np.log(history.charge_curve_shift + 3e-4) + 5.5),
        *optional(np.log(history.discharge_curve_shift + 3e-4) + 5.5),
    ]
    ahead = future_cycles(history)
    future = [np.log(HORIZON) / 2, np.log(ahead - cycle[-1]) / 2 - 2.5]
    for name in ("charge_rate_c", "discharge_rate_c"):
        rate_c = np.full(len(ahead), recent_rate_c(getattr(history, name)))
        if plan is not None:
            row = np.searchsorted(plan.cycle, ahead, side="right") - 1
            planned_c = getattr(plan, name)[row]
            rate_c = np.where((row >= 0) & (planned_c > 0), planned_c, rate_c)
        future += [np.nan_to_num(np.log(rate_c)).clip(-2, 2.5), np.isfinite(rate_c)]
    return {
        "history": np.stack(past, axis=1).astype(np.float32),
        "future": np.stack(future, axis=1).astype(np.float32),
    }


def can_feed(shapes: dict[str, tuple[int, ...]]) -> bool:
    return shapes == INPUT_SHAPES


NETWORKS = {"life": can_feed}
