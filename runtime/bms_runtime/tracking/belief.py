"""Reading the SoC out of the filter, which allows for any cell and sensor, when most are just as they should be.

A normal prior cannot say "probably exactly right, but perhaps far off". So the filter runs on the wide prior, and
each sharper guess is tried on its result: the guess is applied as a measurement, and weighed by how much likelier
the data has made it (the Savage-Dickey ratio). The answer is the mixture.
"""

import math
from statistics import NormalDist

import numpy as np

from bms_runtime.arrays import QUANTILES
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.filter import ChargeFilter, prior_sigmas
from bms_runtime.tracking.idle import Level
from bms_runtime.tracking.kalman import CAPACITY, OFFSET, SOC, STANDBY

_TRUE_SENSOR_ODDS, _TRUE_SENSOR_C = 1.0, 0.001
_NO_STANDBY_C = 0.0001
_NEW_CELL_ODDS, _NEW_CELL_CAPACITY = 3.0, 0.01
_COUNT = 15
# From a weight, a mean and a deviation to equally likely points of that normal distribution.
_POINTS = np.array([(0, 1, NormalDist().inv_cdf((at + 0.5) / _COUNT)) for at in range(_COUNT)]).T
# A weight; then the mean and variance of the SoC, the mean and variance of the capacity, and their covariance.
_Belief = tuple[float, float, float, float, float, float]


def _weight(odds: float, mean: float, total: float, prior_variance: float) -> float:
    """Of the guess that a state is 0. Both variances include that of the guess."""
    return odds * math.sqrt(prior_variance / total) * math.exp(-mean * mean / total / 2)


def _given(wide: _Belief, charge: ChargeFilter, state: int, odds: float, sigma: float, prior_sigma: float) -> _Belief:
    shared, at = charge.covariance[state].tolist(), charge.mean[state]
    total, of_soc, of_capacity = shared[state] + sigma**2, shared[SOC], shared[CAPACITY]
    return (
        _weight(odds, at, total, prior_sigma**2 + sigma**2),
        wide[1] - of_soc * at / total,
        wide[2] - of_soc * of_soc / total,
        wide[3] - of_capacity * at / total,
        wide[4] - of_capacity * of_capacity / total,
        wide[5] - of_soc * of_capacity / total,
    )


def soc_shifts(profile: CellProfile, charge: ChargeFilter, idle: Level) -> tuple[float, float, float]:
    """The 10, 50 and 90 % quantiles of the SoC, less the filter's mean."""
    prior, entry = prior_sigmas(profile), charge.covariance.item
    wide = (1.0, 0.0, entry(SOC, SOC), charge.mean[CAPACITY], entry(CAPACITY, CAPACITY), entry(SOC, CAPACITY))
    beliefs = [wide, _given(wide, charge, OFFSET, _TRUE_SENSOR_ODDS, _TRUE_SENSOR_C, prior[OFFSET])]
    if idle.dwell_s:
        beliefs.append(_given(wide, charge, STANDBY, idle.odds, _NO_STANDBY_C, idle.standby_sigma_c))
    normals = [(weight, soc, math.sqrt(max(variance, 0.0))) for weight, soc, variance, _, _, _ in beliefs]
    if (profile.fitted or profile.ocv_measured) and not charge.suspect:
        for weight, soc, variance, capacity, total, shared in beliefs:
            total += _NEW_CELL_CAPACITY**2
            weight *= _weight(_NEW_CELL_ODDS, capacity, total, prior[CAPACITY] ** 2 + _NEW_CELL_CAPACITY**2)
            normals.append((weight, soc - shared * capacity / total, math.sqrt(max(variance - shared**2 / total, 0.0))))
    table = np.array(normals)
    points = (table @ _POINTS).ravel()
    order = points.argsort()
    weights = table[:, 0].take(order // _COUNT)
    below = weights.cumsum()
    total = below.item(-1)
    low, median, high = np.interp([total * q for q in QUANTILES], below - weights / 2, points.take(order)).tolist()
    return low, median, high
