"""Inputs of the state-of-charge network, and the meaning of its outputs.

Each span's voltage is read through the profile's circuit as a SoC, and these readings are averaged while the
charge is counted along. The network says how far the truth lies from that average. It so learns what circuits
get wrong, which carries over from cell to cell, and not one cell's voltages, which do not.

Released bundles were trained on just these inputs, so the constants here belong to the bundle format.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

import msgspec
import numpy as np

from bms_runtime.cell.chemistry import one_hot
from bms_runtime.cell.ecm import ROOM_C, Circuit, EcmState
from bms_runtime.cell.profile import CellProfile
from bms_runtime.soc.spans import SPAN_S, Span
from bms_runtime.util.arrays import Array, Values, average_gain
from bms_runtime.util.elementwise import asinh, cos, log, sin, sqrt, within

WINDOW_TOKENS = 16
TOKEN_FEATURES = 45
RAW_FEATURES = 4
_TAUS_S = (100.0, 400.0, 1500.0)
_QUICK_TAU_S = 300.0
_SLOW_TAU_S = 1200.0
# As much evidence as this says that the profile is right: in C-rate squared times seconds, and in volts squared.
_QUICK_PRIOR = 0.1
_SLOW_PRIOR = 3e-4
_NOISE_C_RATE = 0.02
_WAVES = (1.5, 3.0, 6.0)  # Periods over the SoC axis, with which a network can mend the OCV curve.


@dataclass(slots=True)
class Slope(Generic[Values]):
    """A fading regression through the origin, pulled towards 0."""

    product: Values | float = 0.0
    square: Values | float = 0.0

    def add(self, product: Values, square: Values, age: float, prior: float) -> tuple[Values, Values]:
        """Return the slope, and from 0 to 1 how much of it is evidence. `age` is in time constants."""
        # The last of the evidence fades slowly, as a steady load brings no more.
        keep = math.e ** (-age * (0.03 + (self.square > 30 * prior)))
        product = keep * self.product + product
        square = keep * self.square + square
        self.product = product
        self.square = square
        return product / (square + prior), square / (square + prior)


@dataclass(slots=True)
class Averages(Generic[Values]):
    """Fading means over one time constant."""

    weight: Values | float = 0.0
    # The SoC as read with the measured resistance in series and the slow share too; with that resistance alone;
    # and with the whole circuit scaled.
    corrected_soc: Values | float = 0.0
    series_soc: Values | float = 0.0
    scaled_soc: Values | float = 0.0
    unloaded_v: Values | float = 0.0
    c_rate: Values | float = 0.0
    heat: Values | float = 0.0


class LastSpan(msgspec.Struct, Generic[Values], gc=False):
    voltage_v: Values
    c_rate: Values
    drop_v: Values  # The circuit's.
    moved_soc: Values


@dataclass(slots=True)
class SocTokens(Generic[Values]):
    """Turns spans into tokens. The running averages in a token carry what is older than the network's window."""

    age_s: float = 0.0
    base_soc: Values | float = 0.5  # The average reading, which the network's outputs are added to.
    resistance_ratio: Values | float = 1.0  # The resistance to a step of current, over the profile's.
    short: Averages[Values] = field(default_factory=Averages)
    medium: Averages[Values] = field(default_factory=Averages)
    long: Averages[Values] = field(default_factory=Averages)
    quick: Slope[Values] = field(default_factory=Slope)
    slow: Slope[Values] = field(default_factory=Slope)
    last: LastSpan[Values] | None = None

    @property
    def shows_resistance(self) -> bool:
        """Whether `resistance_ratio` is measured, and away from the ends, where no circuit gets it right."""
        return bool(self.quick.square > 10 * _QUICK_PRIOR and 0.25 < self.base_soc < 0.95)

    def token(self, profile: CellProfile, span: Span[Values], temperature_c: Values) -> Array:
        """The features lie along the last axis. An unknown temperature is NaN."""
        circuit = profile.circuit
        ocv_v = circuit.ocv_at_v
        unknown = temperature_c != temperature_c
        if isinstance(temperature_c, float):
            cell_c = ROOM_C if unknown else temperature_c
        else:
            cell_c = np.where(unknown, ROOM_C, temperature_c)
        moved = span.c_rate * span.length_s / 3600 * profile.nominal_capacity_ah / profile.slow_capacity_ah
        lag = circuit.surface_lag(span.ecm_state, cell_c)
        surface = self.base_soc + moved / 2 + lag
        spread_c_rate = sqrt(within(span.c_rate_squared - span.c_rate**2, 0.0, math.inf))
        over_v, v_per_c = _overpotential(circuit, surface, span, spread_c_rate, cell_c)
        slope_v = (ocv_v(surface + 0.04) - ocv_v(surface - 0.04)) / 0.08

        # What quick steps of current show of a resistance that the circuit lacks. Smaller steps are sensor noise.
        stepped_s = span.length_s * (span.swing_squared > _NOISE_C_RATE**2)
        product = (span.swing_by_voltage - v_per_c * span.swing_squared) * stepped_s
        square = span.swing_squared * stepped_s
        extra_v_per_c, quick_known = self.quick.add(product, square, span.length_s / _QUICK_TAU_S, _QUICK_PRIOR)
        extra_v_per_c = within(extra_v_per_c, -0.95 * v_per_c, 1.0)
        quick = 1 + extra_v_per_c / v_per_c
        series_v = span.voltage_v - extra_v_per_c * span.c_rate

        # And what slower changes show of the rest, as a share of the circuit's drop.
        drop_v = over_v + slope_v * lag
        last = self.last or LastSpan(span.voltage_v, span.c_rate, drop_v, -moved)
        change_v = drop_v - last.drop_v
        last_series_v = last.voltage_v - extra_v_per_c * last.c_rate
        missed_v = series_v - last_series_v - change_v - slope_v * (moved + last.moved_soc) / 2
        slow, slow_known = self.slow.add(missed_v * change_v, change_v**2, span.length_s / _SLOW_TAU_S, _SLOW_PRIOR)
        slow = within(slow, -1.0, 3.0)
        self.last = LastSpan(span.voltage_v, span.c_rate, drop_v, moved)

        hysteresis_v = circuit.hysteresis_v * span.hysteresis
        unloaded_v = series_v - over_v * (1 + slow) - hysteresis_v
        readings = [
            within(circuit.soc_at(open_v) - lag + moved / 2, -0.1, 1.1)
            for open_v in (unloaded_v, series_v - over_v - hysteresis_v, span.voltage_v - quick * over_v - hysteresis_v)
        ]
        self._average(span, moved, over_v, readings, unloaded_v, over_v * span.c_rate * quick)
        self.base_soc = self.medium.corrected_soc
        self.resistance_ratio = quick
        token = _soc_features(self.base_soc, readings, self.short, self.medium, self.long)
        token += _voltage_features(circuit, [span.voltage_v, unloaded_v, self.medium.unloaded_v, self.long.unloaded_v])
        token += [
            asinh((unloaded_v - ocv_v(self.base_soc + lag)) / 0.015),
            log(slope_v + 0.02) + 0.7,
            asinh(span.c_rate),
            asinh(spread_c_rate),
            asinh(span.slow_c_rate),
            asinh(span.diffusion_c_rate),
            asinh(self.long.c_rate),
            span.hysteresis,
            asinh(over_v / 0.05),
            asinh(lag / 0.03),
            asinh(self.medium.heat / 0.1),
            asinh(4 * log(quick)),
            asinh(8 * slow),
            asinh(8 * (product - extra_v_per_c * square) / (square + 0.3) / (v_per_c + extra_v_per_c)),
            quick_known,
            slow_known,
            log(quick * v_per_c) + 2.5,
            (cell_c - 15) / 20,
            unknown,
            math.log(span.length_s / SPAN_S) / 2,
            2 * math.exp(-self.age_s / 100),
            2 * math.exp(-self.age_s / 1000),
            1.0 if profile.fitted else -0.5 if profile.ocv_measured else -2.0,  # Never 0, which marks padding.
            float(one_hot(profile.chemistry)["lfp"]),
        ]
        return np.array(token if isinstance(unknown, bool) else np.broadcast_arrays(*token), np.float32).T

    def _average(
        self,
        span: Span[Values],
        moved: Values,
        over_v: Values,
        readings: list[Values],
        unloaded_v: Values,
        heat: Values,
    ) -> None:
        """Readings under a light load count for more, and old ones move along with the charge."""
        self.age_s += span.length_s
        weight = span.length_s / (1 + (over_v / 0.1) ** 2)
        corrected_soc, series_soc, scaled_soc = readings
        for means, tau_s in zip((self.short, self.medium, self.long), _TAUS_S, strict=True):
            means.weight = means.weight * math.exp(-span.length_s / tau_s) + weight
            gain = weight / means.weight
            means.corrected_soc = _towards(means.corrected_soc + moved, corrected_soc, gain)
            means.series_soc = _towards(means.series_soc + moved, series_soc, gain)
            means.scaled_soc = _towards(means.scaled_soc + moved, scaled_soc, gain)
            means.unloaded_v = _towards(means.unloaded_v, unloaded_v, gain)
            plain_gain = average_gain(span.length_s, self.age_s, tau_s)
            means.c_rate = _towards(means.c_rate, span.c_rate, plain_gain)
            means.heat = _towards(means.heat, heat, plain_gain)


def _soc_features(
    base_soc: float | Array, readings: Sequence[float | Array], short: Averages, medium: Averages, long: Averages
) -> list[float | Array]:
    """How far the other readings lie from the base, and where that lies."""
    others = (
        *readings,
        *(short.corrected_soc, short.scaled_soc),
        *(medium.series_soc, medium.scaled_soc),
        *(long.corrected_soc, long.series_soc, long.scaled_soc),
    )
    return [
        *[asinh(25 * (other - base_soc)) for other in others],
        4 * base_soc - 2,
        *[wave(2 * math.pi * periods * base_soc) / 2 for periods in _WAVES for wave in (sin, cos)],
    ]


def _voltage_features(circuit: Circuit, voltages_v: list[float | Array]) -> list[float | Array]:
    middle_v = circuit.ocv_at_v(0.5)
    unit_v = (circuit.ocv_at_v(0.9) - circuit.ocv_at_v(0.1)) / 8
    return [asinh((voltage_v - middle_v) / unit_v) for voltage_v in voltages_v]


def raw_token(span: Span[Values], temperature_c: Values) -> Array:
    """For a network that gives the SoC itself, with no base: the span's mean V and C-rate, its °C and its seconds."""
    token = [span.voltage_v, span.c_rate, np.nan_to_num(temperature_c, nan=ROOM_C), span.length_s]
    return np.array(np.broadcast_arrays(*token), np.float32).T


def can_feed(shapes: dict[str, tuple[int, ...]]) -> bool:
    """A network chooses its window, its kind of token, and whether it reads its own answers."""
    tokens = shapes.get("tokens", ())
    if len(tokens) != 2 or not isinstance(tokens[0], int) or tokens[1] not in (TOKEN_FEATURES, RAW_FEATURES):
        return False
    return shapes in ({"tokens": tokens}, {"tokens": tokens, "previous": tokens[:1]})


NETWORKS = {"soc": can_feed}


def _towards(old: Values | float, new: Values, gain: Values | float) -> Values:
    return old + gain * (new - old)


def _overpotential(
    circuit: Circuit, surface: Values, span: Span[Values], spread_c_rate: Values, cell_c: Values
) -> tuple[Values, Values]:
    """Its mean and its slope, from two currents either side of the span's mean, as the law is not linear."""
    shape = circuit.shape_at(surface)
    step_c_rate = spread_c_rate + 0.05
    fast_step_c_rate = step_c_rate * within(span.swing_by_fast / (span.swing_squared + 1e-6), 0.0, 1.0)
    low = EcmState(span.c_rate - step_c_rate, span.fast_c_rate - fast_step_c_rate, span.slow_c_rate)
    high = EcmState(span.c_rate + step_c_rate, span.fast_c_rate + fast_step_c_rate, span.slow_c_rate)
    low_v = shape * circuit.drop_v(low, cell_c)
    high_v = shape * circuit.drop_v(high, cell_c)
    return (low_v + high_v) / 2, (high_v - low_v) / (2 * step_c_rate)
