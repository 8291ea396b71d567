"""Where a planned load would take a pack past its ratings of current and temperature."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import EcmState
from bms_runtime.power import tuning
from bms_runtime.power.ratings import Ratings
from bms_runtime.soc.ekf import Ekf
from bms_runtime.util.arrays import Array

_PARTS = 400
_ROUNDS = 6


class Breach(NamedTuple):
    limit: str  # Its key in `Limits`.
    at_s: tuple[float | None, float | None, float | None]  # At the earliest, most likely and at the latest.


class Course(NamedTuple):
    """A mission in steps. `edges_s` has one more value than the others."""

    edges_s: Array
    current_a: Array
    heat_w_per_ah: Array

    @staticmethod
    def of(
        cell: Cell, ekf: Ekf, temperature_c: float, times_s: Sequence[float], loads: Sequence[float], is_power: bool
    ) -> "Course":
        """Each load holds from its time to the next. A power draws more current as the voltage falls."""
        profile = cell.profile
        circuit = profile.circuit
        edges_s = np.union1d(times_s, np.linspace(0, times_s[-1], _PARTS + 1))
        load = np.asarray(loads)[np.searchsorted(times_s[:-1], edges_s[:-1], "right") - 1]
        cell_v = np.full(len(load), circuit.ocv_at_v(ekf.soc(profile)))
        for _ in range(_ROUNDS if is_power else 1):
            c_rate = load / cell.pack_capacity_ah / (cell_v * cell.series if is_power else 1.0)
            moved = np.cumsum(c_rate * np.diff(edges_s)) / 3600 / ekf.capacity(profile)
            soc = (ekf.soc(profile) + moved).clip(0, 1)
            drop_v = circuit.drop_v(EcmState(c_rate, c_rate, c_rate), temperature_c)
            over_v = circuit.shape_at(soc) * drop_v * ekf.resistance_scale()
            cell_v = np.maximum(circuit.ocv_at_v(soc) + over_v, profile.cutoff_v)
        return Course(edges_s, c_rate * cell.pack_capacity_ah, np.abs(over_v * c_rate) * (soc > 0))

    def first_s(self, steps: Array) -> float | None:
        return float(self.edges_s[steps.argmax()]) if steps.any() else None


def current_breaches(ratings: Ratings, course: Course) -> list[Breach]:
    over = {
        "max_discharge_a": -course.current_a > ratings.max_discharge_a * tuning.OVER_RATING,
        "max_charge_a": course.current_a > ratings.max_charge_a * tuning.OVER_RATING,
    }
    return [_sure(limit, course.first_s(steps)) for limit, steps in over.items() if steps.any()]


def heat_breaches(ratings: Ratings, course: Course, coldest_c: float, hottest_c: float) -> tuple[float, list[Breach]]:
    """The likely peak of the hottest probe, and the limits that it or the coldest one may pass."""
    charging = course.current_a > tuning.CHARGING_SHARE * ratings.max_charge_a
    rises_k = [_rise_k(course, *pack) for pack in tuning.THERMAL_PACKS]
    breaches = []
    for kind, steps, (least_c, most_c) in (
        ("temperature_c", course.current_a < 0, ratings.discharge_range_c),
        ("charge_temperature_c", charging, ratings.charge_range_c),
    ):
        if coldest_c < least_c and steps.any():  # It may not warm up in time.
            breaches.append(_sure(f"min_{kind}", course.first_s(steps)))
        soonest_s, likely_s, latest_s = (course.first_s(steps & (hottest_c + rise_k > most_c)) for rise_k in rises_k)
        if soonest_s is not None:
            breaches.append(Breach(f"max_{kind}", (soonest_s, likely_s, latest_s)))
    return hottest_c + float(rises_k[1].max()), breaches


def _sure(limit: str, at_s: float | None) -> Breach:
    return Breach(limit, (at_s, at_s, at_s))


def _rise_k(course: Course, heat_capacity_j_per_k_ah: float, cooling_tau_s: float) -> Array:
    """At the start of each step. The pack sheds heat only as it gets warmer than it is now."""
    grid_s = np.linspace(0, course.edges_s[-1], _PARTS + 1)
    heat_j_per_ah = np.r_[0, np.cumsum(course.heat_w_per_ah * np.diff(course.edges_s))]
    spans = grid_s[1] / cooling_tau_s
    rises_k = [0.0]
    for added_k in (np.diff(np.interp(grid_s, course.edges_s, heat_j_per_ah)) / heat_capacity_j_per_k_ah).tolist():
        rises_k.append(rises_k[-1] * math.exp(-spans) - added_k * math.expm1(-spans) / spans)
    return np.interp(course.edges_s[:-1], grid_s, rises_k)
