"""A BMS's own SoC as weak evidence. It is trusted as far as it has agreed with ours, on a scale of its own."""

import math
from typing import NamedTuple

from bms_runtime.soc.learning import keyframes as kf
from bms_runtime.soc.learning import tuning
from bms_runtime.util.arrays import Array, normal_density

_RECENT_FRAMES = 120
_SLOPE_SIGMA = 0.15


class BmsScale(NamedTuple):
    """Our SoC as a straight line in the BMS's, and the sigma about it."""

    intercept: float
    slope: float
    sigma: float

    @staticmethod
    def of(frames: Array, full_soc: float) -> "BmsScale":
        known = frames[frames[:, kf.BMS_SOC] >= 0][-_RECENT_FRAMES:]
        if len(known) < tuning.BMS_FRAMES:
            return BmsScale(0.0, full_soc, tuning.UNCHECKED_BMS_SIGMA)
        theirs = known[:, kf.BMS_SOC] - known[:, kf.BMS_SOC].mean()
        ours = known[:, kf.SOC] - known[:, kf.SOC].mean()
        # The slope is pulled to that of the same scale, so a BMS that is stuck gets a large sigma and no say.
        pull = (tuning.UNCHECKED_BMS_SIGMA / _SLOPE_SIGMA) ** 2
        slope = float((theirs @ ours + pull * full_soc) / (theirs @ theirs + pull))
        sigma = math.hypot(1.5 * float((ours - slope * theirs).std()), tuning.LEAST_BMS_SIGMA)
        if theirs.std() < 0.3 * ours.std():
            sigma = 1.0
        return BmsScale(float(known[:, kf.SOC].mean() - slope * known[:, kf.BMS_SOC].mean()), slope, sigma)

    def soc(self, bms_soc: float) -> float:
        return self.intercept + self.slope * bms_soc

    def likelihood(self, bms_soc: float, soc: Array) -> Array:
        """Of each SoC. A BMS that has been reset may show anything."""
        return normal_density(soc - self.soc(bms_soc), self.sigma) + tuning.WRONG_BMS_CHANCE
