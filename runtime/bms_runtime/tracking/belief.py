"""Reading the SoC out of the filter, which allows for any cell and sensor, when most are just as they should be.

A normal prior cannot say "probably exactly right, but perhaps far off". So the filter runs on the wide prior, and
each sharper guess is tried on its result: the guess is applied as a measurement, and weighed by how much likelier
the data has made it (the Savage-Dickey ratio). The answer is the mixture.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import QUANTILES
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.filter import CAPACITY, OFFSET, SOC, STANDBY, ChargeFilter, prior_sigmas
from bms_runtime.tracking.idle import Level

_TRUE_SENSOR_ODDS, _TRUE_SENSOR_C = 1.0, 0.001
_NO_STANDBY_C = 0.0001
_NEW_CELL_ODDS, _NEW_CELL_CAPACITY = 3.0, 0.01
_POINTS = np.array([NormalDist().inv_cdf((at + 0.5) / 15) for at in range(15)])


class _Guess(NamedTuple):
    """That a state is 0, give or take `sigma`."""

    state: int
    odds: float
    sigma: float
    prior_sigma: float


class _Belief(NamedTuple):
    weight: float
    mean: list[float]
    covariance: list[list[float]]

    def given(self, guess: _Guess) -> "_Belief":
        shared, at = self.covariance[guess.state], self.mean[guess.state]
        total = shared[guess.state] + guess.sigma**2
        ratio = math.sqrt((guess.prior_sigma**2 + guess.sigma**2) / total) * math.exp(-(at**2) / total / 2)
        return _Belief(
            self.weight * guess.odds * ratio,
            [mean - part * at / total for mean, part in zip(self.mean, shared, strict=True)],
            [
                [value - part * other / total for value, other in zip(row, shared, strict=True)]
                for row, part in zip(self.covariance, shared, strict=True)
            ],
        )


def soc_shifts(profile: CellProfile, charge: ChargeFilter, idle: Level) -> tuple[float, float, float]:
    """The 10, 50 and 90 % quantiles of the SoC, less the filter's mean."""
    prior, states = prior_sigmas(profile), CAPACITY + 1
    wide = _Belief(1.0, charge.mean[:states], charge.covariance[:states, :states].tolist())
    beliefs = [wide, wide.given(_Guess(OFFSET, _TRUE_SENSOR_ODDS, _TRUE_SENSOR_C, prior[OFFSET]))]
    if idle.dwell_s:
        beliefs.append(wide.given(_Guess(STANDBY, idle.odds, _NO_STANDBY_C, idle.standby_sigma_c)))
    if (profile.fitted or profile.ocv_measured) and not charge.suspect:
        new_cell = _Guess(CAPACITY, _NEW_CELL_ODDS, _NEW_CELL_CAPACITY, prior[CAPACITY])
        beliefs += [belief.given(new_cell) for belief in beliefs]
    weight, mean, variance = np.array([(b.weight, b.mean[SOC], b.covariance[SOC][SOC]) for b in beliefs]).T
    points = (mean[:, None] + np.sqrt(np.maximum(variance, 0))[:, None] * _POINTS).ravel()
    order = points.argsort()
    weights = weight[order // len(_POINTS)]
    below = weights.cumsum()
    low, median, high = (
        np.interp(QUANTILES, (below - weights / 2) / below[-1], points[order]) - wide.mean[SOC]
    ).tolist()
    return low, median, high
