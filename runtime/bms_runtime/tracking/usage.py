"""What the cell is being asked to do: its mode, and the mean and peaks of its recent load."""

import math
from dataclasses import dataclass, field
from typing import Literal

from bms_runtime.arrays import average_gain

REST_C = 0.012
STOP_S = 120.0  # A shorter pause, or burst of braking, is part of the discharge.
BRAKING_CHARGE = 0.03
_MEAN_TAU_S = 1800.0
_LATELY_TAU_S = 300.0
_PEAK_TAU_S = 1200.0
_SETTLE_S = 5.0
_SMALL_C = 0.05
_SMALL_SAMPLES = 50


@dataclass(slots=True)
class SmallCurrent:
    """The level of a current so near zero that one sample cannot tell it from the sensor's noise."""

    mean_c: float = 0.0
    noise_c: float = 0.003
    samples: int = 0

    def surely(self, rate_c: float) -> float:
        """Take a sample, and return the level less what noise could account for."""
        if abs(rate_c) > _SMALL_C:
            self.samples = 0
            return rate_c
        if self.samples:
            surprise_c, most_c = abs(rate_c - self.mean_c), 4 * self.noise_c + 0.002
            self.noise_c += 0.05 * (1.25 * min(surprise_c, most_c) - self.noise_c)
            self.samples *= surprise_c < most_c
        self.samples = min(self.samples + 1, _SMALL_SAMPLES)
        self.mean_c += (rate_c - self.mean_c) / self.samples
        return math.copysign(max(abs(self.mean_c) - 3 * self.noise_c / math.sqrt(self.samples), 0.0), self.mean_c)


@dataclass(slots=True)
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
    small: SmallCurrent = field(default_factory=SmallCurrent)

    @property
    def settled(self) -> bool:
        """One odd sample is no discharge: cyclers log such blips as they switch."""
        return self.active_s >= _SETTLE_S and self.loaded_samples > 1 and self.mean_c > REST_C

    @property
    def running(self) -> bool:
        return self.mode == "discharge" and self.settled

    def add(self, rate_c: float, dt_s: float) -> None:
        sure_c = self.small.surely(rate_c)
        if sure_c < -REST_C:
            if self.mode != "discharge":
                self.pause_s = self.pause_charge = 0.0
                self.loaded_samples = 0
            self._blend(rate_c * dt_s / 3600.0 + self.pause_charge, dt_s + self.pause_s)
            if -rate_c > self.peak_c or self.mean_c > self.peak_c:
                self.peak_c = max(self.mean_c, -rate_c)
            self.mode, self.pause_s, self.pause_charge = "discharge", 0.0, 0.0
            self.loaded_samples += 1
            return
        self.pause_s += dt_s
        self.pause_charge += rate_c * dt_s / 3600 * (sure_c > REST_C)
        recharged = self.pause_charge > BRAKING_CHARGE
        if recharged:
            self.forget()
        blip = sure_c > REST_C and not self.settled  # Of load, as a charger switched on.
        if self.mode != "discharge" or self.pause_s > STOP_S or recharged or blip:
            self.mode = "charge" if sure_c > REST_C else "rest"

    def forget(self) -> None:
        self.mode, self.mean_c, self.peak_c, self.active_s = "rest", 0.0, 0.0, 0.0

    def _blend(self, charge: float, span_s: float) -> None:
        if span_s > 0.0:
            self.active_s += span_s
            rate_c = -charge * 3600.0 / span_s
            gain = average_gain(span_s, self.active_s, _MEAN_TAU_S)
            self.mean_c += gain * (rate_c - self.mean_c)
            self.lately_c += average_gain(span_s, self.active_s, _LATELY_TAU_S) * (rate_c - self.lately_c)
            self.swing_c += gain * (abs(self.lately_c - self.mean_c) - self.swing_c)
            self.peak_c = self.mean_c + (self.peak_c - self.mean_c) * math.exp(-span_s / _PEAK_TAU_S)
