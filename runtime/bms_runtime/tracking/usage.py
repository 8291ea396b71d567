"""What the cell is being asked to do: its mode, and the mean and peaks of its recent load."""

import math
from dataclasses import dataclass
from typing import Literal

from bms_runtime.arrays import average_gain

REST_C = 0.012
_STOP_S = 120.0  # A shorter pause, or burst of braking, is part of the discharge.
_BRAKING_CHARGE = 0.03
_MEAN_TAU_S = 1800.0
_LATELY_TAU_S = 300.0
_PEAK_TAU_S = 1200.0
_SETTLE_S = 5.0


@dataclass
class Usage:
    """Rates are magnitudes."""

    mode: Literal["rest", "charge", "discharge"] = "rest"
    mean_c: float = 0.0
    peak_c: float = 0.0
    lately_c: float = 0.0
    swing_c: float = 0.0  # How far `lately_c` strays from the mean: small where the load repeats itself.
    active_s: float = 0.0
    loaded_samples: int = 0
    # Since the last sample that discharged.
    pause_s: float = 0.0
    pause_charge: float = 0.0

    @property
    def settled(self) -> bool:
        """One odd sample is no discharge: cyclers log such blips as they switch."""
        return self.active_s >= _SETTLE_S and self.loaded_samples > 1 and self.mean_c > REST_C

    def add(self, rate_c: float, dt_s: float) -> None:
        if rate_c < -REST_C:
            if self.mode != "discharge":
                self.pause_s = self.pause_charge = 0.0
                self.loaded_samples = 0
            self._blend(rate_c * dt_s / 3600 + self.pause_charge, dt_s + self.pause_s)
            self.peak_c = max(self.peak_c, self.mean_c, -rate_c)
            self.mode, self.pause_s, self.pause_charge = "discharge", 0.0, 0.0
            self.loaded_samples += 1
            return
        self.pause_s += dt_s
        self.pause_charge += rate_c * dt_s / 3600 * (rate_c > REST_C)
        recharged = self.pause_charge > _BRAKING_CHARGE
        if recharged:
            self.forget()
        if self.mode != "discharge" or self.pause_s > _STOP_S or recharged:
            self.mode = "charge" if rate_c > REST_C else "rest"

    def forget(self) -> None:
        self.mode, self.mean_c, self.peak_c, self.active_s = "rest", 0.0, 0.0, 0.0

    def _blend(self, charge: float, span_s: float) -> None:
        if span_s > 0:
            self.active_s += span_s
            rate_c = -charge * 3600 / span_s
            gain = average_gain(span_s, self.active_s, _MEAN_TAU_S)
            self.mean_c += gain * (rate_c - self.mean_c)
            self.lately_c += average_gain(span_s, self.active_s, _LATELY_TAU_S) * (rate_c - self.lately_c)
            self.swing_c += gain * (abs(self.lately_c - self.mean_c) - self.swing_c)
            self.peak_c = self.mean_c + (self.peak_c - self.mean_c) * math.exp(-span_s / _PEAK_TAU_S)
