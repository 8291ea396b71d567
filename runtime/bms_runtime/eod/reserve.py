"""The charge until a reserve. Its band has the load's uncertainty in it too, as that of the cut-off has."""

import math

import numpy as np

from bms_runtime.eod.pace_band import pace_sigma
from bms_runtime.eod.simulate import Simulation
from bms_runtime.soc.kalman import CAPACITY, SOC
from bms_runtime.util.arrays import QUANTILE_SIGMAS, Array


def charge_to_reserve(simulation: Simulation, reserve_soc: float) -> Array:
    """Its quantiles, as shares of the nominal capacity."""
    start = simulation.start
    left = max(start.soc - reserve_soc, 0.0) * start.capacity
    sigma = math.hypot(start.ekf.sigma(SOC) * start.capacity, start.ekf.sigma(CAPACITY) * left)
    load_sigma = pace_sigma(simulation, left)
    by_load = left * np.expm1(load_sigma * QUANTILE_SIGMAS)
    return np.maximum(left + np.sign(QUANTILE_SIGMAS) * np.hypot(sigma * QUANTILE_SIGMAS, by_load), 0.0)
