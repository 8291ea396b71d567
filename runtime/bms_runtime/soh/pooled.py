"""SoH from the capacity that all charges and discharges together have shown, moving no faster than its evidence."""

import math
from dataclasses import dataclass

from bms_runtime.soh import tuning


@dataclass(slots=True)
class PooledSoh:
    soh: float
    found: float  # The latest SoH that the pooled capacity gave, which `soh` follows.
    found_sigma: float
    least_sigma: float
    cycles: float
    # Where a whole discharge has been measured, the pooled capacity says only how much has changed since.
    scale: float = 1.0

    @property
    def sigma(self) -> float:
        return math.hypot(self.found_sigma, self.soh - self.found * self.scale)

    def add(self, found: float, sigma: float, cycles: float) -> None:
        """Each value rests on nearly the same data as the last, so only a smaller sigma or more cycles are news."""
        sharper = max(1 - (sigma / self.least_sigma) ** 2, 0.0)
        pace_cycles = min(cycles * tuning.POOLED_PACE_SHARE, tuning.POOLED_PACE_CYCLES)
        aged = 1.0 if cycles < tuning.POOLED_YOUNG_CYCLES else -math.expm1((self.cycles - cycles) / pace_cycles)
        self.soh += max(sharper, aged) * (found * self.scale - self.soh)
        self.found = found
        self.found_sigma = sigma
        self.least_sigma = min(sigma, self.least_sigma)
        self.cycles = cycles

    def start_at(self, soh: float, sigma: float) -> None:
        """Go on from an earlier record."""
        self.soh = soh
        self.least_sigma = min(sigma, self.least_sigma)

    def calibrate(self, measured_soh: float) -> None:
        self.soh = measured_soh
        self.scale = measured_soh / self.found
