"""Samples summed up over spans of 20 s or so, which look alike whatever the sampling interval.

Every value is a float in the runtime, and an array over many logs on one clock in training.
"""

import math
from dataclasses import dataclass, field
from typing import Generic

import msgspec
from msgspec.structs import astuple

from bms_runtime.cell.ecm import FAST_TAU_S, EcmState
from bms_runtime.util.arrays import Values

SPAN_S = 20.0


class Span(msgspec.Struct, Generic[Values], gc=False):
    """Means over time. A "swing" is a value less its last 10 s, so the swings' products give the resistance."""

    length_s: float
    voltage_v: Values
    c_rate: Values
    fast_c_rate: Values
    slow_c_rate: Values
    diffusion_c_rate: Values
    hysteresis: Values
    c_rate_squared: Values
    swing_squared: Values  # Of the current.
    swing_by_voltage: Values  # The current's times the voltage's.
    swing_by_fast: Values  # The current's times the fast RC branch's.

    @property
    def ecm_state(self) -> EcmState[Values]:
        return EcmState(self.c_rate, self.fast_c_rate, self.slow_c_rate, self.diffusion_c_rate, self.hysteresis)


def _zeros() -> Span:
    return Span(*[0.0] * len(Span.__struct_fields__))


@dataclass(slots=True)
class Spans(Generic[Values]):
    ecm_state: EcmState[Values] | None = None
    smooth_v: Values | float = 0.0
    smooth_fast_c_rate: Values | float = 0.0
    sums: Span[Values] = field(default_factory=_zeros)  # Of each value of the open span, times the seconds.

    def add(self, dt_s: float, voltage_v: Values, c_rate: Values) -> Span[Values] | None:
        """Return the span that this sample closes. The first sample is one by itself, for a prompt estimate."""
        if self.ecm_state is None:
            zero = 0 * c_rate
            self.ecm_state = EcmState(c_rate, c_rate, zero, zero, zero)
            self.smooth_v = voltage_v
            self.smooth_fast_c_rate = c_rate
            return Span(1.0, voltage_v, c_rate, c_rate, zero, zero, zero, c_rate * c_rate, zero, zero, zero)
        swing_c_rate = c_rate - self.ecm_state.fast_c_rate
        state = self.ecm_state.after(c_rate, dt_s)
        self.ecm_state = state
        swing_v = voltage_v - self.smooth_v
        fast_swing_c_rate = state.fast_c_rate - self.smooth_fast_c_rate
        gain = -math.expm1(-dt_s / FAST_TAU_S)
        self.smooth_v = self.smooth_v + gain * swing_v
        self.smooth_fast_c_rate = self.smooth_fast_c_rate + gain * fast_swing_c_rate
        weighted_swing = swing_c_rate * dt_s
        sums = self.sums
        sums.length_s += dt_s
        sums.voltage_v += dt_s * voltage_v
        sums.c_rate += dt_s * c_rate
        sums.fast_c_rate += dt_s * state.fast_c_rate
        sums.slow_c_rate += dt_s * state.slow_c_rate
        sums.diffusion_c_rate += dt_s * state.diffusion_c_rate
        sums.hysteresis += dt_s * state.hysteresis
        sums.c_rate_squared += dt_s * c_rate * c_rate
        sums.swing_squared += weighted_swing * swing_c_rate
        sums.swing_by_voltage += weighted_swing * swing_v
        sums.swing_by_fast += weighted_swing * fast_swing_c_rate
        if sums.length_s < SPAN_S - 1e-3:
            return None
        self.sums = _zeros()
        return Span(sums.length_s, *[total / sums.length_s for total in astuple(sums)[1:]])
