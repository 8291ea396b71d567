"""Whether the voltage has left the count behind, as it does when the current sensor fails.

The learner looks at a keyframe only after some charge has been counted, and takes one that is far off for an outlier.
"""

import math
from dataclasses import dataclass

from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc import tuning
from bms_runtime.soc.ekf import Ekf
from bms_runtime.soc.kalman import SOC, TILT
from bms_runtime.soc.learning.tuning import NEAR_EMPTY_SOC


@dataclass(slots=True)
class CountCheck:
    excess_v: float = 0.0  # A running mean of the circuit's error, beyond what it is allowed.
    error_soc: float = 0.0  # The change of SoC that would explain it.
    sigma: float = 0.0  # Of SoC. A sensor that has failed once is not soon trusted again.

    def add(self, profile: CellProfile, ekf: Ekf, error_v: float, temperature_c: float, dt_s: float) -> None:
        circuit = profile.circuit
        soc = ekf.mean[SOC]
        error_v += ekf.mean[TILT] * (1 - soc)  # The tilt would hide it.
        surface = soc + circuit.surface_lag(ekf.ecm_state, temperature_c)
        ocv_v, shape = circuit.at_surface(surface)
        allowed_v = tuning.ALLOWED_V + tuning.ALLOWED_SHARE * abs(shape * circuit.drop_v(ekf.ecm_state, temperature_c))
        allowed_v += 3 * profile.traits.plateau_sigma_v
        excess_v = math.copysign(max(abs(error_v) - allowed_v, 0.0), error_v)
        if profile.traits.full_knee:  # Such a cell's voltage rises far on charge, whatever the count.
            excess_v = min(excess_v, 0.0)
        self.excess_v -= (excess_v - self.excess_v) * math.expm1(-min(dt_s / tuning.EXCESS_TAU_S, 0.3))
        self.error_soc = 0.0
        if abs(self.excess_v) > tuning.LEAST_EXCESS_V:
            self.error_soc = circuit.soc_at(ocv_v + self.excess_v) - surface
        self.sigma = max(abs(self.error_soc), self.sigma * math.exp(-dt_s / tuning.DISTRUST_TAU_S))

    def variance(self, profile: CellProfile, ekf: Ekf) -> float:
        """What the count is to be blamed for.

        On a plateau it is the better guess even so. A voltage near empty shows an error of the capacity or of the
        curve, and neither could be learned from a count that gave way.
        """
        near_empty = ekf.mean[SOC] + self.error_soc < NEAR_EMPTY_SOC
        return 0.0 if near_empty or profile.traits.flat_ocv else self.error_soc**2
