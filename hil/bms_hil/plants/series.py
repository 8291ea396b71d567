"""A series string of unequal cells, solved for minutes of load at a time.

The equations are those of `ThermalEcm`, whose single steps are too slow for months. The cells share one temperature,
which the circuit takes as constant through each load, so that what is left is linear but for the hysteresis.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bms_hil.plants.thermal_ecm import DEEP_DIFFUSION, DIFFUSION, FAST, OHMIC, SLOW, SLOWEST, TABLE_SOC, EcmCells
from bms_runtime.cell.ecm import ROOM_C, coldness
from bms_runtime.util.arrays import Array

# The rows of a state, after one for the current in each branch.
_HYSTERESIS, _FADING, _WARMTH_K, _CHARGE = range(6, 10)


class Course(NamedTuple):
    """What a load would do. The last axis runs over its steps, and each value is that at a step's end."""

    cells_v: Array
    temperature_c: Array
    states: Array

    @property
    def charge(self) -> Array:
        return self.states[_CHARGE]


@dataclass
class SeriesPack:
    """`cell` is one cell, which stands for the type. The next three have a value for each cell of the string."""

    cell: EcmCells
    capacity_ratio: Array
    resistance_ratio: Array
    top_soc: Array  # Where `charge` is 0. Its spread is the imbalance.
    ambient_c: float = ROOM_C
    retention: float = 1.0  # The share of its first capacity that every cell still has.
    leak_per_day: Array | float = 0.0  # The SoC that each cell loses through a short of its own.

    def __post_init__(self) -> None:
        self._state = np.zeros(_CHARGE + 1)

    def leak(self, duration_s: float) -> None:
        self.top_soc = self.top_soc - self.leak_per_day * duration_s / 86_400

    @property
    def charge(self) -> float:
        """Counted from `top_soc`, in nominal capacities. It is over `retention`, so fade moves neither end."""
        return float(self._state[_CHARGE])

    def settle(self, charge: float) -> None:
        """Put the pack at that charge, long rested after a discharge."""
        self._state = np.zeros(_CHARGE + 1)
        self._state[[_HYSTERESIS, _FADING]] = -1
        self._state[_CHARGE] = charge

    def preview(self, c_rate: Array, dt_s: float | Array) -> Course:
        """Hold each C-rate for its `dt_s`, and leave the pack as it was."""
        cell = self.cell
        before = self._state
        core_c = self.ambient_c + before[_WARMTH_K]
        moved = c_rate * dt_s / 3600 / self.retention
        charge = before[_CHARGE] + np.cumsum(moved)
        soc = self.top_soc[:, None] + charge / (cell.capacity * self.capacity_ratio)[:, None]

        swing = cell.hysteresis_per_cycle * moved / cell.capacity
        held = _clamped_sum(before[_HYSTERESIS], swing)
        fading = _lag(before[_FADING], np.sign(swing), 1 / (1 + np.abs(swing)))
        hysteresis = held + cell.fading_share * (fading - held)

        slowing = np.exp(cell.activation_k * coldness(core_c))
        branch_c_rate = _lag(before[:_HYSTERESIS, None], c_rate, np.exp(-dt_s / (cell.tau_s * slowing**0.25)))
        branch = cell.gain_per_c * slowing * branch_c_rate
        surface = soc + branch[DIFFUSION] + branch[DEEP_DIFFUSION]
        tables = (cell.ocv_v, cell.hysteresis_v, cell.resistance_shape)
        ocv_v, hysteresis_v, shape = (np.interp(surface, TABLE_SOC, table[:, 0]) for table in tables)
        transfer_v = cell.saturation_v * np.arcsinh((branch[OHMIC] + branch[FAST]) / cell.saturation_v)
        drop_v = transfer_v + branch[SLOW] + branch[SLOWEST]
        drop_v *= np.where(drop_v > 0, cell.charge_resistance_ratio, 1.0)
        over_v = (shape * drop_v + cell.contact_v_per_c * c_rate) * self.resistance_ratio[:, None]

        steady_k = np.abs(over_v.mean(axis=0) * c_rate) * cell.heating_k_per_w_per_ah
        warmth_k = _lag(before[_WARMTH_K], steady_k, np.exp(-dt_s / cell.thermal_tau_s))
        entropy_v = cell.entropy_v_per_k * (core_c - ROOM_C) * (1 - soc)
        return Course(
            cells_v=ocv_v + entropy_v + hysteresis_v * hysteresis + over_v,
            temperature_c=self.ambient_c + cell.surface_share * warmth_k,
            states=np.vstack([branch_c_rate, held, fading, warmth_k, charge]),
        )

    def advance(self, course: Course, steps: int) -> None:
        """Take the first `steps` of what was previewed last."""
        if steps:
            self._state = course.states[:, steps - 1]


def _lag(start: float | Array, target: Array, keep: Array) -> Array:
    """A value that keeps the share `keep` of its distance from `target` in each step, along the last axis."""
    value = (1 - keep) * target
    keep = keep * np.ones_like(value)
    # Steps are joined in pairs, then fours, and so on. A running product would underflow on the fast branches.
    span = 1
    while span < value.shape[-1]:
        value[..., span:] += keep[..., span:] * value[..., :-span]
        keep[..., span:] = keep[..., span:] * keep[..., :-span]
        span *= 2
    return value + keep * start


def _clamped_sum(start: float, changes: Array) -> Array:
    """A running sum that stays between -1 and 1."""
    if changes.min() >= 0 or changes.max() <= 0:
        return (start + np.cumsum(changes)).clip(-1, 1)

    def add(total: float, change: float) -> float:
        total += change
        return -1.0 if total < -1 else 1.0 if total > 1 else total

    return np.array(list(accumulate(changes.tolist(), add, initial=float(start)))[1:])
