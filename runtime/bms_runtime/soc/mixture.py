"""The SoC as a Gaussian mixture: the EKF allows for any cell and sensor, when most are just as they should be.

A normal prior cannot say "probably exactly right, but perhaps far off". So the EKF runs on the wide prior, and each
sharper hypothesis is tried on its result: it is applied as a measurement, and weighed by how much likelier the data
has made it (the Savage-Dickey ratio).
"""

import math
from bisect import bisect_left
from itertools import accumulate
from operator import itemgetter
from statistics import NormalDist

import msgspec

from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc import tuning
from bms_runtime.soc.current_offset import IdleLevel
from bms_runtime.soc.ekf import Ekf, prior_of
from bms_runtime.soc.kalman import CAPACITY, OFFSET, SOC, STANDBY
from bms_runtime.util.arrays import QUANTILES

_COUNT = 15
POINTS = [NormalDist().inv_cdf((at + 0.5) / _COUNT) for at in range(_COUNT)]  # Equally likely, in sigmas.
_VALUE = itemgetter(0)
_WEIGHT = itemgetter(1)


class _Component(msgspec.Struct, gc=False):
    """A joint normal distribution of the SoC, less the EKF's mean, and the logarithm of the capacity."""

    weight: float
    soc: float
    soc_variance: float
    capacity: float
    capacity_variance: float
    covariance: float


def _weight(odds: float, mean: float, variance: float, prior_variance: float) -> float:
    """Of the hypothesis that a state is 0. Both variances include that of the hypothesis."""
    return odds * math.sqrt(prior_variance / variance) * math.exp(-mean * mean / variance / 2)


def _given_zero(wide: _Component, ekf: Ekf, state: int, odds: float, sigma: float, prior_sigma: float) -> _Component:
    """The component for the hypothesis that a state is 0, give or take `sigma`."""
    covariances = ekf.covariance[state].tolist()
    mean = ekf.mean[state]
    variance = covariances[state] + sigma**2
    with_soc = covariances[SOC]
    with_capacity = covariances[CAPACITY]
    return _Component(
        _weight(odds, mean, variance, prior_sigma**2 + sigma**2),
        wide.soc - with_soc * mean / variance,
        wide.soc_variance - with_soc * with_soc / variance,
        wide.capacity - with_capacity * mean / variance,
        wide.capacity_variance - with_capacity * with_capacity / variance,
        wide.covariance - with_soc * with_capacity / variance,
    )


def _as_new(one: _Component, prior_sigma: float) -> tuple[float, float, float]:
    """The weight, and the SoC's mean and sigma, if the cell also has just its profile's capacity."""
    own_variance = tuning.NEW_CELL_CAPACITY_SIGMA**2
    variance = one.capacity_variance + own_variance
    return (
        one.weight * _weight(tuning.NEW_CELL_ODDS, one.capacity, variance, prior_sigma**2 + own_variance),
        one.soc - one.covariance * one.capacity / variance,
        math.sqrt(max(one.soc_variance - one.covariance**2 / variance, 0.0)),
    )


def soc_shifts(profile: CellProfile, ekf: Ekf, idle: IdleLevel) -> tuple[float, float, float]:
    """The 10, 50 and 90 % quantiles of the SoC, less the EKF's mean."""
    prior = prior_of(profile)
    entry = ekf.covariance.item
    wide = _Component(1.0, 0.0, entry(SOC, SOC), ekf.mean[CAPACITY], entry(CAPACITY, CAPACITY), entry(SOC, CAPACITY))
    components = [
        wide,
        _given_zero(wide, ekf, OFFSET, tuning.TRUE_SENSOR_ODDS, tuning.TRUE_SENSOR_C_RATE, prior.offset_c_rate),
    ]
    if idle.dwell_s:
        components.append(
            _given_zero(wide, ekf, STANDBY, idle.odds, tuning.NO_STANDBY_C_RATE, idle.standby_sigma_c_rate)
        )
    normals = [(one.weight, one.soc, math.sqrt(max(one.soc_variance, 0.0))) for one in components]
    if (profile.fitted or profile.ocv_measured) and not ekf.weak_cell:
        normals += [_as_new(one, prior.log_capacity) for one in components]
    return _quantiles(normals)


def _quantiles(normals: list[tuple[float, float, float]]) -> tuple[float, float, float]:
    """Of a mixture, given each part's weight, mean and sigma. In plain Python, which is faster on so few points."""
    points = [(mean + sigma * z, weight) for weight, mean, sigma in normals for z in POINTS]
    points.sort(key=_VALUE)
    below = list(accumulate(map(_WEIGHT, points)))
    found = []
    for quantile in QUANTILES:
        wanted = quantile * below[-1]
        at = bisect_left(below, wanted)
        # Each point lies in the middle of its weight, and the line between two neighbours is straight.
        at -= wanted < below[at] - points[at][1] / 2
        value, weight = points[at]
        next_value, next_weight = points[at + 1]
        share = (wanted - below[at] + weight / 2) / ((weight + next_weight) / 2)
        found.append(value + share * (next_value - value))
    return found[0], found[1], found[2]
