"""How unsure the pace ahead is, from how it has varied from leg to leg. Each sigma is of its logarithm."""

import math

import numpy as np

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import CHARGE, SPAN_S
from bms_runtime.eod.simulate import Simulation
from bms_runtime.util.arrays import deviation

_LEAST_LEGS = 3


def pace_sigma(simulation: Simulation, left: float) -> float:
    """Over this much charge, if the legs ahead are drawn from those behind."""
    spread, legs = _spread(simulation)
    legs_ahead = max(left / (tuning.LEG_BLOCKS * tuning.BLOCK_CHARGE * simulation.start.capacity), 1.0)
    return spread * math.sqrt(1 / legs + 1 / legs_ahead) if legs else spread


def trip_sigma(simulation: Simulation) -> float:
    """What a pause adds. After one, the pack may do quite other work, and for many legs."""
    return tuning.TRIP_SHARE * _spread(simulation)[0]


def _spread(simulation: Simulation) -> tuple[float, int]:
    """With the number of legs that show it, or 0 where it is assumed."""
    level = simulation.start.log.level
    pattern = simulation.pattern
    legs = 0 if pattern is None else len(pattern.blocks) // tuning.LEG_BLOCKS
    if simulation.load.planned or not level.changes:
        return 0.0, 0
    if pattern is None or legs < _LEAST_LEGS:
        return tuning.UNSEEN_PACE_SIGMA * (level.held_s < tuning.HABIT_S), 0
    sums = pattern.blocks[-legs * tuning.LEG_BLOCKS :].reshape(legs, tuning.LEG_BLOCKS, -1).sum(axis=1)
    return deviation(np.log(sums[:, CHARGE] / np.maximum(sums[:, SPAN_S], 1e-3))), legs
