"""The equivalent circuit model (ECM): a Thevenin circuit with two RC branches, diffusion and hysteresis.

Currents are C-rates of the nominal capacity, so one circuit serves cells of any size.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, overload

import msgspec
import numpy as np

from bms_runtime.util.arrays import Array, Values
from bms_runtime.util.elementwise import Table, asinh

FAST_TAU_S = 10.0
SLOW_TAU_S = 80.0
DIFFUSION_TAU_S = 400.0
HYSTERESIS_PER_CYCLE = 25.0
ROOM_C = 25.0
_KELVIN = 273.15
_ROOM_PER_K = 1.0 / (ROOM_C + _KELVIN)


class EcmState(msgspec.Struct, Generic[Values], frozen=True, gc=False):
    """The current, the currents in the RC and diffusion branches, and hysteresis from -1 (discharged last) to 1."""

    c_rate: Values | float = 0.0
    fast_c_rate: Values | float = 0.0
    slow_c_rate: Values | float = 0.0
    diffusion_c_rate: Values | float = 0.0
    hysteresis: Values | float = 0.0

    def after(self, c_rate: Values, dt_s: float) -> "EcmState[Values]":
        """Exact for a current that is constant over the step, however long the step is."""
        # Hysteresis follows the net charge between two stops, so a burst of braking is undone by the next load.
        free = self.hysteresis + HYSTERESIS_PER_CYCLE * c_rate * dt_s / 3600.0
        return EcmState(
            c_rate,
            c_rate + (self.fast_c_rate - c_rate) * math.exp(-dt_s / FAST_TAU_S),
            c_rate + (self.slow_c_rate - c_rate) * math.exp(-dt_s / SLOW_TAU_S),
            c_rate + (self.diffusion_c_rate - c_rate) * math.exp(-dt_s / DIFFUSION_TAU_S),
            (abs(free + 1.0) - abs(free - 1.0)) / 2.0,
        )

    @staticmethod
    def under(mean_c_rate: float, peak_c_rate: float) -> "EcmState[float]":
        """At a short peak of a long discharge. Both rates are magnitudes."""
        return EcmState(-peak_c_rate, -(mean_c_rate + peak_c_rate) / 2, -mean_c_rate, -mean_c_rate, -1.0)


@overload
def coldness(temperature_c: float) -> float: ...
@overload
def coldness(temperature_c: Array) -> Array: ...
def coldness(temperature_c: float | Array) -> float | Array:
    """In 1/K. Times an activation temperature, it is the logarithm of an Arrhenius factor."""
    return 1.0 / (temperature_c + _KELVIN) - _ROOM_PER_K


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

    def surface_lag(self, state: EcmState[Values] | EcmState[float], temperature_c: Values | float) -> Values | float:
        """How far diffusion leaves the particles' surface ahead of their mean SoC."""
        slowing = math.e ** (self.diffusion_activation_k * coldness(temperature_c))
        return self.diffusion_soc_per_c * slowing * state.diffusion_c_rate

    def drop_v(self, state: EcmState[Values] | EcmState[float], temperature_c: Values | float) -> Values | float:
        """The resistive overpotential where `resistance_shape` is 1."""
        cold = coldness(temperature_c)
        ohmic_v = self.ohmic_v_per_c * math.e ** (self.ohmic_activation_k * cold) * state.c_rate
        fast_v = self.fast_v_per_c * math.e ** (self.fast_activation_k * cold) * state.fast_c_rate
        slow_v = self.slow_v_per_c * math.e ** (self.slow_activation_k * cold) * state.slow_c_rate
        # Charge transfer follows Butler-Volmer: in the cold it grows far slower than the current.
        return self.saturation_v * asinh((ohmic_v + fast_v) / self.saturation_v) + slow_v

    def gains(self, temperature_c: float) -> tuple[float, float, float, float]:
        """Per C-rate at this temperature: the volts of the ohmic, fast and slow resistances, and the surface's lag."""
        cold = coldness(temperature_c)
        return (
            self.ohmic_v_per_c * math.exp(self.ohmic_activation_k * cold),
            self.fast_v_per_c * math.exp(self.fast_activation_k * cold),
            self.slow_v_per_c * math.exp(self.slow_activation_k * cold),
            self.diffusion_soc_per_c * math.exp(self.diffusion_activation_k * cold),
        )

    def at_surface(self, soc: Values) -> tuple[Values, Values]:
        """`ocv_at_v` and `shape_at` in one search."""
        if not isinstance(soc, float):
            return self.ocv_at_v(soc), self.shape_at(soc)
        points, segments = self._segments
        start, ocv_v, ocv_slope_v, shape, shape_slope = segments[bisect_right(points, soc)]
        return ocv_v + ocv_slope_v * (soc - start), shape + shape_slope * (soc - start)

    def continued_v(self, soc: Array) -> Array:
        """The OCV. Past full it goes on as it did over its last twentieth."""
        top_slope_v = (self.ocv_at_v(1.0) - self.ocv_at_v(0.95)) / 0.05
        return self.ocv_at_v(soc.clip(0, 1)) + top_slope_v * np.maximum(soc - 1, 0.0)

    def step_v(self, c_rate: float, temperature_c: float) -> float:
        """What a sudden change of current does at once to the voltage, at half charge."""
        ohmic_v = self.ohmic_v_per_c * math.e ** (self.ohmic_activation_k * coldness(temperature_c)) * c_rate
        return self.shape_at(0.5) * (self.saturation_v * math.asinh(ohmic_v / self.saturation_v))

    def parts_v(
        self, soc: Values, state: EcmState[Values] | EcmState[float], temperature_c: Values | float
    ) -> tuple[Values, Values]:
        """The open-circuit voltage at the particles' surface, and the resistive overpotential."""
        surface = soc + self.surface_lag(state, temperature_c)
        open_v = self.ocv_at_v(surface) + self.hysteresis_v * state.hysteresis
        return open_v, self.shape_at(surface) * self.drop_v(state, temperature_c)

    def voltage_v(
        self, soc: Values, state: EcmState[Values] | EcmState[float], temperature_c: Values | float
    ) -> Values:
        open_v, over_v = self.parts_v(soc, state, temperature_c)
        return open_v + over_v

    @cached_property
    def _segments(self) -> tuple[list[float], list[list[float]]]:
        """The points, and the start, values and slopes of the straight line before, between and after them."""
        starts = np.r_[0, np.arange(len(self.soc))]
        columns = [self.soc[starts]]
        for values in (self.ocv_v, self.resistance_shape):
            columns += [values[starts], np.r_[0, np.diff(values) / np.diff(self.soc), 0]]
        return self.soc.tolist(), np.array(columns).T.tolist()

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
        return -float(self.parts_v(0.5, EcmState[float]().after(-1.0, 10.0), ROOM_C)[1])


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
