"""The equivalent circuit: terminal voltage from charge, recent current and temperature.

Currents are C-rates of the nominal capacity, so one circuit serves cells of any size.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import Array, Number
from bms_runtime.elementwise import Table, asinh

FAST_TAU_S = 10.0
SLOW_TAU_S = 80.0
DIFFUSION_TAU_S = 400.0
HYSTERESIS_PER_CYCLE = 25.0
ROOM_C = 25.0
_KELVIN = 273.15


class Lags(NamedTuple):
    """The C-rate, its three low-passed copies, and hysteresis from -1 (discharged last) to 1."""

    rate_c: Number = 0.0
    fast_c: Number = 0.0
    slow_c: Number = 0.0
    diffusion_c: Number = 0.0
    hysteresis: Number = 0.0

    def after(self, rate_c: Number, dt_s: float) -> "Lags":
        """Exact for a current that is constant over the step, however long the step is."""
        _, fast_c, slow_c, diffusion_c, hysteresis = self
        # Hysteresis follows the net charge between two stops, so a burst of braking is undone by the next load.
        free = hysteresis + HYSTERESIS_PER_CYCLE * rate_c * dt_s / 3600.0
        lags = (
            rate_c,
            rate_c + (fast_c - rate_c) * math.exp(-dt_s / FAST_TAU_S),
            rate_c + (slow_c - rate_c) * math.exp(-dt_s / SLOW_TAU_S),
            rate_c + (diffusion_c - rate_c) * math.exp(-dt_s / DIFFUSION_TAU_S),
            (abs(free + 1.0) - abs(free - 1.0)) / 2.0,
        )
        return tuple.__new__(Lags, lags)  # Half the time of the usual call, twice a sample.

    @staticmethod
    def under(mean_c: Number, peak_c: Number) -> "Lags":
        """At a short peak of a long discharge. Both rates are magnitudes."""
        return Lags(-peak_c, -(mean_c + peak_c) / 2, -mean_c, -mean_c, -1.0)


def coldness(temperature_c: Number) -> Number:
    """In 1/K. Times an activation temperature, it is the logarithm of an Arrhenius factor."""
    return 1.0 / (temperature_c + _KELVIN) - 1.0 / (ROOM_C + _KELVIN)


@dataclass(frozen=True)
class Circuit:
    """Resistances are at 25 °C and half charge. `resistance_shape` scales them over `soc`."""

    soc: Array
    ocv_v: Array
    resistance_shape: Array
    ohmic_v_per_c: float
    fast_v_per_c: float
    slow_v_per_c: float
    diffusion_soc_per_c: float
    ohmic_activation_k: float
    fast_activation_k: float
    slow_activation_k: float
    diffusion_activation_k: float
    saturation_v: float
    hysteresis_v: float
    # The circuit's own error, one standard deviation: at rest, and as a share of the overpotential.
    error_v: float = 0.0
    error_share: float = 0.0

    def __post_init__(self) -> None:
        if self.soc.ndim != 1 or not self.soc.shape == self.ocv_v.shape == self.resistance_shape.shape:
            raise ValueError("soc, ocv_v and resistance_shape must be lists of one length")
        if len(self.soc) < 2 or (np.diff(self.soc) <= 0).any() or (np.diff(self.ocv_v) <= 0).any():
            raise ValueError("soc and ocv_v must rise")

    def surface_lag(self, lags: Lags, temperature_c: Number) -> Number:
        """How far diffusion leaves the particles' surface ahead of their mean SoC."""
        slowing = math.e ** (self.diffusion_activation_k * coldness(temperature_c))
        return self.diffusion_soc_per_c * slowing * lags.diffusion_c

    def drop_v(self, lags: Lags, temperature_c: Number) -> Number:
        """The resistive overpotential where `resistance_shape` is 1."""
        cold = coldness(temperature_c)
        ohmic_v = self.ohmic_v_per_c * math.e ** (self.ohmic_activation_k * cold) * lags.rate_c
        fast_v = self.fast_v_per_c * math.e ** (self.fast_activation_k * cold) * lags.fast_c
        slow_v = self.slow_v_per_c * math.e ** (self.slow_activation_k * cold) * lags.slow_c
        # Charge transfer follows Butler-Volmer: in the cold it grows far slower than the current.
        return self.saturation_v * asinh((ohmic_v + fast_v) / self.saturation_v) + slow_v

    def parts_v(self, soc: Number, lags: Lags, temperature_c: Number) -> tuple[Number, Number]:
        """The open-circuit voltage at the particles' surface, and the resistive overpotential."""
        surface = soc + self.surface_lag(lags, temperature_c)
        open_v = self.ocv_at_v(surface) + self.hysteresis_v * lags.hysteresis
        return open_v, self.shape_at(surface) * self.drop_v(lags, temperature_c)

    def voltage_v(self, soc: Number, lags: Lags, temperature_c: Number) -> Number:
        open_v, over_v = self.parts_v(soc, lags, temperature_c)
        return open_v + over_v

    @cached_property
    def ocv_at_v(self) -> Table:
        return Table(self.soc, self.ocv_v)

    @cached_property
    def shape_at(self) -> Table:
        return Table(self.soc, self.resistance_shape)

    @cached_property
    def soc_at(self) -> Table:
        return Table(self.ocv_v, self.soc)

    @cached_property
    def pulse_v_per_c(self) -> float:
        """The resistive drop after 10 s at 1 C, at 25 °C and half charge."""
        return -float(self.parts_v(0.5, Lags().after(-1.0, 10.0), ROOM_C)[1])


# Finer towards both ends, where the curve bends. The outer points let a filter overshoot and come back.
SOC_POINTS = np.round(
    np.concatenate([[-0.3], np.arange(0, 0.1, 0.01), np.arange(0.1, 0.95, 0.025), np.arange(0.95, 1.001, 0.01), [1.3]]),
    3,
)


def ocv_table_v(soc: Array, voltage_v: Array) -> Array:
    """A strictly rising curve on `SOC_POINTS` from points with rising `soc`, steep beyond both ends."""
    inner = np.interp(SOC_POINTS[1:-1], soc, voltage_v)
    rising = (np.maximum.accumulate(inner) + np.minimum.accumulate(inner[::-1])[::-1]) / 2
    rising += 1e-5 * np.arange(len(rising))
    top_slope = max((rising[-1] - rising[-2]) / 0.01, 2.0)
    bottom_slope = max((rising[1] - rising[0]) / 0.01, 8.0)
    return np.concatenate([[rising[0] - 0.3 * bottom_slope], rising, [rising[-1] + 0.3 * top_slope]])
