"""The load ahead, laid out over the charge that it will draw, so that minutes and days look alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.arrays import Array, Number
from bms_runtime.circuit import DIFFUSION_TAU_S, FAST_TAU_S, SLOW_TAU_S, Lags

TAUS_S = np.array([FAST_TAU_S, SLOW_TAU_S, DIFFUSION_TAU_S])[:, None]


@dataclass(frozen=True)
class LoadAhead:
    """One or more courses that the load may take, each at the hardest instant near every point of `charge`.

    `charge` is a share of nominal. `time_s` has a row per course, and is infinite where a plan never gets that far.
    `rates_c` stacks such tables for the current and its three lags, as magnitudes.
    """

    charge: Array
    time_s: Array
    rates_c: Array
    planned: bool

    @cached_property
    def mean_time_s(self) -> Array:
        return self.time_s.sum(axis=0) / len(self.time_s)

    def time_at_s(self, charge: Array) -> Array:
        """Beyond the last point the mean pace goes on."""
        beyond = charge > self.charge[-1]
        paced_s = np.where(beyond, charge, 1.0) * self.mean_time_s[-1] / self.charge[-1]
        return np.where(beyond, paced_s, np.interp(charge, self.charge, self.mean_time_s))

    def charge_at(self, time_s: Number) -> Array:
        pace = self.charge.item(-1) / self.mean_time_s.item(-1)
        return np.where(time_s > self.mean_time_s[-1], time_s * pace, np.interp(time_s, self.mean_time_s, self.charge))


def rates_of(lags: Lags) -> Array:
    return -np.array(lags[:4])


def lags_of(rates_c: Array) -> Lags:
    rate_c, fast_c, slow_c, diffusion_c = -rates_c
    return Lags(rate_c, fast_c, slow_c, diffusion_c, -1.0)
