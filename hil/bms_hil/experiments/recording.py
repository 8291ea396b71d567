"""Running a load through any plant, within its voltage and SoC limits, and keeping the truth."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bms_runtime.util.arrays import Array, Values


class Plant(Protocol[Values]):
    """One cell, stepped with floats, or many, stepped with arrays."""

    @property
    def soc(self) -> float | Array: ...

    @property
    def temperature_c(self) -> float | Array: ...

    def step(self, c_rate: Values, dt_s: float) -> Values:
        """Hold a C-rate for `dt_s` and return the terminal voltage."""


@dataclass(frozen=True)
class Recording:
    """The truth of a run. A row per step, and a column per cell where there are many. NaN marks what is not known."""

    dt_s: float
    voltage_v: Array
    c_rate: Array
    temperature_c: Array
    soc: Array


def record(
    plant: Plant[Values], load_c_rate: Array, dt_s: float, cutoff_v: float | Array, full_v: float | Array
) -> Recording:
    """Run a load through a plant.

    The current is cut back near the limits as a cycler would, from the resistance that it has seen so far.
    """
    rows = np.empty((4, *load_c_rate.shape))
    c_rate: Values = np.zeros((1, *load_c_rate.shape[1:]))[0]  # A float for one cell.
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
