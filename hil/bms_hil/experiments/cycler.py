"""Test steps applied to a simulated cell, logged through an imperfect sensor."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from bms_bridge import Sample
from bms_hil.plants.ecm import EcmPlant

_TAPER_END_C_RATE = 0.03


@dataclass(frozen=True)
class Sensor:
    gain: float = 1.0
    offset_c_rate: float = 0.0
    noise_c_rate: float = 0.002
    noise_v: float = 0.001

    @staticmethod
    def random(rng: np.random.Generator) -> "Sensor":
        offset_c_rate = rng.normal(0, 0.012) * (rng.random() < 0.5)
        return Sensor(rng.normal(1, 0.007), offset_c_rate, rng.uniform(0, 0.004), rng.uniform(0, 0.002))


@dataclass
class Cycler:
    """A cycler with one cell on it. Each step yields samples as it runs; in between, `plant` holds the truth."""

    plant: EcmPlant
    sensor: Sensor
    rng: np.random.Generator
    time_s: float = 0.0

    def rest(self, duration_s: float, dt_s: float) -> Iterator[Sample]:
        return (self._step(c_rate, dt_s)[0] for c_rate in repeat(0.0, math.ceil(duration_s / dt_s)))

    def discharge(
        self, load_c_rate: Iterable[float], dt_s: float, cutoff_v: float, stop_soc: float = -0.2
    ) -> Iterator[Sample]:
        for c_rate in load_c_rate:
            sample, voltage_v = self._step(min(c_rate, 0.0) if self.plant.soc > 0.97 else c_rate, dt_s)
            yield sample
            if voltage_v <= cutoff_v or self.plant.soc <= stop_soc:
                return

    def charge(self, c_rate: float, dt_s: float, stop_soc: float = 1.0) -> Iterator[Sample]:
        """Constant current, then constant voltage until the current has tapered or `stop_soc` is reached."""
        plant = self.plant
        while plant.soc < stop_soc:
            while c_rate > _TAPER_END_C_RATE and plant.voltage_after_v(c_rate, dt_s) > plant.profile.full_v:
                c_rate *= 0.95
            yield self._step(c_rate, dt_s)[0]
            if c_rate <= _TAPER_END_C_RATE:
                return

    def _step(self, c_rate: float, dt_s: float) -> tuple[Sample, float]:
        voltage_v = self.plant.step(c_rate, dt_s)
        self.time_s += dt_s
        sensor = self.sensor
        read_c_rate = c_rate * sensor.gain + sensor.offset_c_rate + sensor.noise_c_rate * self.rng.standard_normal()
        read_v = voltage_v + sensor.noise_v * self.rng.standard_normal()
        current_a = read_c_rate * self.plant.profile.nominal_capacity_ah
        return Sample(self.time_s, read_v, current_a, self.plant.temperature_c), voltage_v
