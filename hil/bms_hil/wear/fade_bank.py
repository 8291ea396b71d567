"""Simulated capacity curves from ACCEPT's equations, each met at a random age."""

import numpy as np

from bms_runtime.life.fade_modes import PARAMETERS, capacity, in_units_of
from bms_runtime.util.arrays import Array

_NEAR_SHARE = 0.7
_NEAR_SIGMA = 0.4
_LOWEST_CAPACITY = 0.5


def random_fades(fitted: Array, count: int, rng: np.random.Generator) -> Array:
    """Parameters, with time in units of that age. `fitted` has those of real cells, in units of their tests' length.

    Most lie near a real cell's. The rest are drawn evenly from the ranges that the real cells span.
    """
    logs = np.log(fitted)
    drawn = 3 * count + 50
    near = logs[rng.integers(len(logs), size=drawn)] + rng.normal(0, _NEAR_SIGMA, (drawn, PARAMETERS))
    anywhere = rng.uniform(logs.min(axis=0), logs.max(axis=0), (drawn, PARAMETERS))
    parameters = np.exp(np.where(rng.random((drawn, 1)) < _NEAR_SHARE, near, anywhere))
    parameters = in_units_of(parameters, 0.004 + 1.1 * rng.random(drawn) ** 2)
    return parameters[capacity(parameters, np.ones(1))[:, 0] > _LOWEST_CAPACITY][:count]
