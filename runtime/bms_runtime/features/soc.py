"""Inputs of the state-of-charge network, and the meaning of its outputs.

Each span's voltage is read through the profile's circuit as a SoC, and these readings are averaged while the
charge is counted along. The network says how far the truth lies from that average. It so learns what circuits
get wrong, which carries over from cell to cell, and not one cell's voltages, which do not.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.arrays import Array, Number, average_gain
from bms_runtime.circuit import ROOM_C, Circuit, Lags
from bms_runtime.elementwise import asinh, cos, log, sin, sqrt, within
from bms_runtime.features.spans import SPAN_S, Span
from bms_runtime.profile import CellProfile

WINDOW_TOKENS = 16
TOKEN_FEATURES = 45
_TAUS_S = (100.0, 400.0, 1500.0)
_QUICK_TAU_S, _SLOW_TAU_S = 300.0, 1200.0
_QUICK_PRIOR, _SLOW_PRIOR = 0.1, 3e-4  # As much evidence as this, in C² s and in V², says that the profile is right.
_NOISE_C = 0.02
_WAVES = (1.5, 3.0, 6.0)  # Periods over the SoC axis, with which a network can mend the open-circuit curve.


@dataclass(slots=True)
class _Slope:
    """A fading regression through the origin, pulled towards 0."""

    product: Number = 0.0
    square: Number = 0.0

    def add(self, product: Number, square: Number, age: float, prior: float) -> tuple[Number, Number]:
        """Return the slope, and from 0 to 1 how much of it is evidence. `age` is in time constants."""
        # The last of the evidence fades slowly, as a steady load brings no more.
        keep = math.e ** (-age * (0.03 + (self.square > 30 * prior)))
        self.product, self.square = keep * self.product + product, keep * self.square + square
        return self.product / (self.square + prior), self.square / (self.square + prior)


@dataclass(slots=True)
class SocTokens:
    """Turns spans into tokens. The running averages in a token carry what is older than the network's window."""

    age_s: float = 0.0
    # The average reading, which the network's outputs are added to.
    base_soc: Number = 0.5
    # The resistance to a step of current, over the profile's.
    resistance_ratio: Number = 1.0
    # Per time constant: the weight so far, three readings, the unloaded voltage, the C-rate and the heat.
    averages: list[list[Number]] = field(default_factory=lambda: [[0.0] * 7 for _ in _TAUS_S])
    quick: _Slope = field(default_factory=_Slope)
    slow: _Slope = field(default_factory=_Slope)
    # Of the last span: its voltage and C-rate, the circuit's drop, and the SoC that it moved.
    last: tuple[Number, Number, Number, Number] | None = None

    @property
    def shows_resistance(self) -> bool:
        """Whether `resistance_ratio` is measured, and away from the ends, where no circuit gets it right."""
        return bool(self.quick.square > 10 * _QUICK_PRIOR and 0.25 < self.base_soc < 0.95)

    def token(self, profile: CellProfile, span: Span, temperature_c: Number) -> Array:
        """The features lie along the last axis. An unknown temperature is NaN."""
        circuit, lags, ocv_v, unknown = (
            profile.circuit,
            span.lags,
            profile.circuit.ocv_at_v,
            temperature_c != temperature_c,
        )
        one = isinstance(unknown, bool)
        cell_c = (ROOM_C if unknown else temperature_c) if one else np.where(unknown, ROOM_C, temperature_c)
        moved = span.rate_c * span.length_s / 3600 * profile.nominal_capacity_ah / profile.slow_capacity_ah
        soc, lag = self.base_soc + moved / 2, circuit.surface_lag(lags, cell_c)
        spread_c = sqrt(within(span.rate_c2 - span.rate_c**2, 0.0, math.inf))
        over_v, v_per_c = _overpotential(circuit, soc + lag, span, spread_c, cell_c)
        slope_v = (ocv_v(soc + lag + 0.04) - ocv_v(soc + lag - 0.04)) / 0.08

        # What quick steps of current show of a resistance that the circuit lacks. Smaller steps are sensor noise.
        stepped_s = span.length_s * (span.swing_c2 > _NOISE_C**2)
        product, square = (span.swing_v_c - v_per_c * span.swing_c2) * stepped_s, span.swing_c2 * stepped_s
        extra, quick_known = self.quick.add(product, square, span.length_s / _QUICK_TAU_S, _QUICK_PRIOR)
        extra = within(extra, -0.95 * v_per_c, 1.0)
        quick, series_v = 1 + extra / v_per_c, span.voltage_v - extra * span.rate_c
        # And what slower changes show of the rest, as a share of the circuit's drop.
        drop_v = over_v + slope_v * lag
        last_v, last_c, last_drop_v, last_moved = self.last or (span.voltage_v, span.rate_c, drop_v, -moved)
        change_v = drop_v - last_drop_v
        missed_v = series_v - (last_v - extra * last_c) - change_v - slope_v * (moved + last_moved) / 2
        slow, slow_known = self.slow.add(missed_v * change_v, change_v**2, span.length_s / _SLOW_TAU_S, _SLOW_PRIOR)
        slow = within(slow, -1.0, 3.0)
        self.last = (span.voltage_v, span.rate_c, drop_v, moved)

        # Three readings: with that resistance in series, with the slow share too, and with the whole circuit scaled.
        hysteresis_v = circuit.hysteresis_v * lags.hysteresis
        unloaded_v = series_v - over_v * (1 + slow) - hysteresis_v
        readings = [
            within(circuit.soc_at(open_v) - lag + moved / 2, -0.1, 1.1)
            for open_v in (unloaded_v, series_v - over_v - hysteresis_v, span.voltage_v - quick * over_v - hysteresis_v)
        ]
        self._average(span, moved, over_v, [*readings, unloaded_v], [span.rate_c, over_v * span.rate_c * quick])
        self.base_soc = base = self.averages[1][1]
        self.resistance_ratio = quick
        middle_v, unit_v = ocv_v(0.5), (ocv_v(0.9) - ocv_v(0.1)) / 8
        short, medium, long = self.averages
        token = [
            *(asinh(25 * (other - base)) for other in (*readings, *short[1:4:2], *medium[2:4], *long[1:4])),
            4 * base - 2,
            *(wave(2 * math.pi * periods * base) / 2 for periods in _WAVES for wave in (sin, cos)),
            *(asinh((v - middle_v) / unit_v) for v in (span.voltage_v, unloaded_v, medium[4], long[4])),
            asinh((unloaded_v - ocv_v(base + lag)) / 0.015),
            log(slope_v + 0.02) + 0.7,
            *(asinh(c) for c in (span.rate_c, spread_c, span.slow_c, span.diffusion_c, long[5])),
            lags.hysteresis,
            asinh(over_v / 0.05),
            asinh(lag / 0.03),
            asinh(medium[6] / 0.1),
            asinh(4 * log(quick)),
            asinh(8 * slow),
            asinh(8 * (product - extra * square) / (square + 0.3) / (v_per_c + extra)),
            quick_known,
            slow_known,
            log(quick * v_per_c) + 2.5,
            (cell_c - 15) / 20,
            unknown,
            math.log(span.length_s / SPAN_S) / 2,
            2 * math.exp(-self.age_s / 100),
            2 * math.exp(-self.age_s / 1000),
            # Never 0, which marks padding.
            1.0 if profile.fitted else -0.5 if profile.ocv_measured else -2.0,
            float(profile.chemistry == "lfp"),
        ]
        return np.array(token if one else np.broadcast_arrays(*token), np.float32).T

    def _average(self, span: Span, moved: Number, over_v: Number, weighed: list[Number], plain: list[Number]) -> None:
        """Readings under a light load count for more, and old ones move along with the charge."""
        self.age_s += span.length_s
        weight = span.length_s / (1 + (over_v / 0.1) ** 2)
        for at, tau_s in enumerate(_TAUS_S):
            total, first, second, third, *rest = self.averages[at]
            total = total * math.exp(-span.length_s / tau_s) + weight
            carried = [first + moved, second + moved, third + moved, *rest]
            gains = [weight / total] * len(weighed) + [average_gain(span.length_s, self.age_s, tau_s)] * len(plain)
            blended = [a + gain * (b - a) for a, b, gain in zip(carried, weighed + plain, gains, strict=True)]
            self.averages[at] = [total, *blended]


def can_feed(shapes: dict[str, tuple[int, ...]]) -> bool:
    """A network chooses its window, and whether it reads its own answers."""
    window = shapes.get("tokens", ())[:1]
    alone = {"tokens": (*window, TOKEN_FEATURES)}
    return all(isinstance(length, int) for length in window) and shapes in (alone, alone | {"previous": window})


NETWORKS = {"soc": can_feed}


def _overpotential(
    circuit: Circuit, surface: Number, span: Span, spread_c: Number, cell_c: Number
) -> tuple[Number, Number]:
    """Its mean and its slope, from two currents either side of the span's mean, as the law is not linear."""
    shape, step_c = circuit.shape_at(surface), spread_c + 0.05
    fast_step_c = step_c * within(span.swing_fast_c2 / (span.swing_c2 + 1e-6), 0.0, 1.0)
    low_v = shape * circuit.drop_v(Lags(span.rate_c - step_c, span.fast_c - fast_step_c, span.slow_c), cell_c)
    high_v = shape * circuit.drop_v(Lags(span.rate_c + step_c, span.fast_c + fast_step_c, span.slow_c), cell_c)
    return (low_v + high_v) / 2, (high_v - low_v) / (2 * step_c)
