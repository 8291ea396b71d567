"""The charge until a reserve. Its band has the load's uncertainty in it too, as that of the cut-off has."""

import math

import numpy as np

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import CHARGE, SPAN_S
from bms_runtime.eod.simulate import Simulation
from bms_runtime.soc.kalman import CAPACITY, SOC
from bms_runtime.util.arrays import BAND_SIGMAS, Array, deviation

_SIGMAS = BAND_SIGMAS * np.array([-1, 0, 1])
_LEAST_LEGS = 3


def charge_to_reserve(simulation: Simulation, reserve_soc: float) -> Array:
    """Its quantiles, as shares of the nominal capacity."""
    start = simulation.start
    left = max(start.soc - reserve_soc, 0.0) * start.capacity
    sigma = math.hypot(start.ekf.sigma(SOC) * start.capacity, start.ekf.sigma(CAPACITY) * left)
    load_sigma = _load_sigma(simulation, left)
    by_load = left * np.expm1(load_sigma * _SIGMAS)
    return np.maximum(left + np.sign(_SIGMAS) * np.hypot(sigma * _SIGMAS, by_load), 0.0)


def _load_sigma(simulation: Simulation, left: float) -> float:
    """Of the logarithm of the pace ahead, from how the pace has varied from leg to leg."""
    pattern = simulation.pattern
    if simulation.load.planned or (simulation.load_known and not simulation.start.log.level.changes):
        return 0.0
    legs = 0 if pattern is None else len(pattern.blocks) // tuning.LEG_BLOCKS
    if pattern is None or legs < _LEAST_LEGS:
        return 0.0 if simulation.start.log.level.held_s > tuning.HABIT_S else tuning.UNSEEN_PACE_SIGMA
    sums = pattern.blocks[-legs * tuning.LEG_BLOCKS :].reshape(legs, tuning.LEG_BLOCKS, -1).sum(axis=1)
    spread = deviation(np.log(sums[:, CHARGE] / np.maximum(sums[:, SPAN_S], 1e-3)))
    legs_ahead = max(left / float(sums[:, CHARGE].mean()), 1.0)
    return spread * math.sqrt(1 / legs + 1 / legs_ahead)
