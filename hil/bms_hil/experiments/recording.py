"""Running a load through any plant, within its voltage and SoC limits, and keeping the truth."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bms_hil.number import Number
from bms_runtime.util.arrays import Array


class Plant(Protocol):
    """One cell, or with arrays many."""

    @property
    def soc(self) -> Number: ...

    @property
    def temperature_c(self) -> Number: ...

    def step(self, c_rate: Number, dt_s: float) -> Number:
        """Hold a C-rate for `dt_s` and return the terminal voltage."""


@dataclass(frozen=True)
class Recording:
    """A row per step, and a column per cell where there are many. NaN marks what is not known."""

    dt_s: float
    voltage_v: Array
    c_rate: Array
    temperature_c: Array
    soc: Array


def record(plant: Plant, load_c_rate: Array, dt_s: float, cutoff_v: Number, full_v: Number) -> Recording:
    """The current is cut back near the limits as a cycler would, from the resistance that it has seen so far."""
    rows = np.empty((4, *load_c_rate.shape))
    c_rate: Number = np.zeros(load_c_rate.shape[1:])
    voltage_v = plant.step(c_rate, 1e-3)
    product = 0.002
    square = 0.01
    for at, wanted_c_rate in enumerate(load_c_rate):
        v_per_c = np.maximum(product / square, 0.01) + dt_s / 500
        lowest_c_rate = np.minimum(c_rate + (cutoff_v - voltage_v) / v_per_c, 0) * (plant.soc > 0)
        highest_c_rate = np.maximum(c_rate + (full_v - voltage_v) / v_per_c, 0) * (plant.soc < 1)
        last_c_rate = c_rate
        last_v = voltage_v
        c_rate = np.minimum(np.maximum(wanted_c_rate, lowest_c_rate), highest_c_rate)
        voltage_v = plant.step(c_rate, dt_s)
        product = 0.95 * product + (voltage_v - last_v) * (c_rate - last_c_rate) + 2e-5
        square = 0.95 * square + (c_rate - last_c_rate) ** 2 + 1e-4
        rows[0, at] = voltage_v
        rows[1, at] = c_rate
        rows[2, at] = plant.temperature_c
        rows[3, at] = plant.soc
    return Recording(dt_s, *rows)
