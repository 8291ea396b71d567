"""The load ahead, laid out over the charge that it will draw, so that minutes and days look alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.cell.ecm import DIFFUSION_TAU_S, FAST_TAU_S, SLOW_TAU_S
from bms_runtime.util.arrays import Array

TAUS_S = np.array([FAST_TAU_S, SLOW_TAU_S, DIFFUSION_TAU_S])[:, None]


@dataclass(frozen=True)
class LoadScenarios:
    """One or more courses that the load may take, each at the hardest instant near every point of `charge`.

    `charge` is a share of nominal. `time_s` has a row per scenario, and is infinite where a plan never gets that far.
    `c_rates` stacks such tables for the current and those of the circuit's three branches, as magnitudes.
    """

    charge: Array
    time_s: Array
    c_rates: Array
    planned: bool

    @cached_property
    def mean_time_s(self) -> Array:
        return self.time_s.sum(axis=0) / len(self.time_s)

    def time_at_s(self, charge: Array) -> Array:
        """When the mean scenario has drawn these charges. Beyond the last point its mean pace goes on."""
        beyond = charge > self.charge[-1]
        paced_s = np.where(beyond, charge, 1.0) * self.mean_time_s[-1] / self.charge[-1]
        return np.where(beyond, paced_s, np.interp(charge, self.charge, self.mean_time_s))

    def charge_at(self, time_s: Array | float) -> Array:
        """The inverse of `time_at_s`."""
        pace = self.charge.item(-1) / self.mean_time_s.item(-1)
        return np.where(time_s > self.mean_time_s[-1], time_s * pace, np.interp(time_s, self.mean_time_s, self.charge))
