"""How far a BMS's own SoC lies from ours."""

import math
from dataclasses import dataclass

from bms_runtime.estimate import Band
from bms_runtime.soc import tuning


@dataclass(slots=True)
class BmsDrift:
    beyond_band: float = 0.0  # A running mean of the BMS's SoC less the nearer edge of our band.

    def add(self, bms_soc: float, soc: Band, dt_s: float) -> bool:
        """Return whether it has lastingly been further off than a maker's hidden reserve explains."""
        assert soc.low is not None and soc.high is not None
        beyond = bms_soc - min(max(bms_soc, soc.low), soc.high)
        self.beyond_band -= (beyond - self.beyond_band) * math.expm1(-dt_s / tuning.BMS_DRIFT_TAU_S)
        return min(abs(self.beyond_band), 2 * abs(beyond)) > tuning.BMS_RESERVE_SOC
