"""What the cell is being asked to do: its mode, and the mean and peaks of its recent load."""

import math
from dataclasses import dataclass, field
from typing import Literal

from bms_runtime.signals import tuning
from bms_runtime.util.arrays import average_gain


@dataclass(slots=True)
class SmallCurrent:
    """The level of a current so near zero that one sample cannot tell it from the sensor's noise."""

    mean_c_rate: float = 0.0
    noise_c_rate: float = 0.003
    samples: int = 0

    def add(self, c_rate: float) -> float:
        """Take a sample, and return the level less what noise could account for."""
        if abs(c_rate) > tuning.SMALL_C_RATE:
            self.samples = 0
            return c_rate
        if self.samples:
            surprise_c_rate = abs(c_rate - self.mean_c_rate)
            most_c_rate = 4 * self.noise_c_rate + 0.002
            self.noise_c_rate += 0.05 * (1.25 * min(surprise_c_rate, most_c_rate) - self.noise_c_rate)
            if surprise_c_rate >= most_c_rate:
                self.samples = 0
        if self.samples < tuning.SMALL_SAMPLES:
            self.samples += 1
        self.mean_c_rate += (c_rate - self.mean_c_rate) / self.samples
        sure_c_rate = abs(self.mean_c_rate) - 3 * self.noise_c_rate / math.sqrt(self.samples)
        return math.copysign(sure_c_rate, self.mean_c_rate) if sure_c_rate > 0.0 else 0.0


@dataclass(slots=True)
class LoadStatistics:
    """Fading averages over the discharge under way. C-rates are magnitudes."""

    mode: Literal["rest", "charge", "discharge"] = "rest"
    mean_c_rate: float = 0.0
    peak_c_rate: float = 0.0
    recent_c_rate: float = 0.0
    swing_c_rate: float = 0.0  # How far `recent_c_rate` strays from the mean: small where the load repeats itself.
    active_s: float = 0.0
    loaded_samples: int = 0
    # Since the last sample that discharged.
    pause_s: float = 0.0
    pause_charge: float = 0.0
    small: SmallCurrent = field(default_factory=SmallCurrent)

    @property
    def settled(self) -> bool:
        """One odd sample is no discharge: cyclers log such blips as they switch."""
        return self.active_s >= tuning.SETTLE_S and self.loaded_samples > 1 and self.mean_c_rate > tuning.REST_C_RATE

    @property
    def running(self) -> bool:
        """Whether a discharge is under way, and old enough to have a load."""
        return self.mode == "discharge" and self.settled

    def add(self, c_rate: float, dt_s: float) -> None:
        """`c_rate` is signed, and has had the sensor's offset taken off."""
        sure_c_rate = self.small.add(c_rate)
        if sure_c_rate < -tuning.REST_C_RATE:
            self._add_load(c_rate, dt_s)
            return
        charging = sure_c_rate > tuning.REST_C_RATE
        self.pause_s += dt_s
        if charging:
            self.pause_charge += c_rate * dt_s / 3600
        recharged = self.pause_charge > tuning.BRAKING_CHARGE
        if recharged:
            self.forget()
        # An unsettled load before a charge was a blip, as the charger switched on.
        if self.mode != "discharge" or self.pause_s > tuning.STOP_S or (charging and not self.settled):
            self.mode = "charge" if charging else "rest"

    def forget(self) -> None:
        self.mode = "rest"
        self.mean_c_rate = 0.0
        self.peak_c_rate = 0.0
        self.active_s = 0.0

    def _add_load(self, c_rate: float, dt_s: float) -> None:
        if self.mode != "discharge":
            self.pause_s = 0.0
            self.pause_charge = 0.0
            self.loaded_samples = 0
        self._blend(c_rate * dt_s / 3600.0 + self.pause_charge, dt_s + self.pause_s)
        if -c_rate > self.peak_c_rate or self.mean_c_rate > self.peak_c_rate:
            self.peak_c_rate = max(self.mean_c_rate, -c_rate)
        self.mode = "discharge"
        self.pause_s = 0.0
        self.pause_charge = 0.0
        self.loaded_samples += 1

    def _blend(self, charge: float, span_s: float) -> None:
        if span_s <= 0.0:
            return
        self.active_s += span_s
        c_rate = -charge * 3600.0 / span_s
        gain = average_gain(span_s, self.active_s, tuning.MEAN_TAU_S)
        self.mean_c_rate += gain * (c_rate - self.mean_c_rate)
        self.recent_c_rate += average_gain(span_s, self.active_s, tuning.RECENT_TAU_S) * (c_rate - self.recent_c_rate)
        self.swing_c_rate += gain * (abs(self.recent_c_rate - self.mean_c_rate) - self.swing_c_rate)
        kept = math.exp(-span_s / tuning.PEAK_TAU_S)
        self.peak_c_rate = self.mean_c_rate + (self.peak_c_rate - self.mean_c_rate) * kept
