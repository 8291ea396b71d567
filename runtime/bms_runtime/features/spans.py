"""Samples summed up over spans of 20 s or so, which look alike whatever the sampling interval.

Every value is a float in the runtime, and an array over many logs on one clock in training.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from bms_runtime.arrays import Number
from bms_runtime.circuit import FAST_TAU_S, Lags

SPAN_S = 20.0


class Span(NamedTuple):
    """Means over time. A "swing" is a value less its last 10 s, so the swings' products give the resistance."""

    length_s: float = 0.0
    voltage_v: Number = 0.0
    rate_c: Number = 0.0
    fast_c: Number = 0.0
    slow_c: Number = 0.0
    diffusion_c: Number = 0.0
    hysteresis: Number = 0.0
    rate_c2: Number = 0.0
    swing_c2: Number = 0.0
    swing_v_c: Number = 0.0
    swing_fast_c2: Number = 0.0

    @property
    def lags(self) -> Lags:
        return Lags(*self[2:7])


@dataclass
class Spans:
    lags: Lags | None = None
    smooth_v: Number = 0.0
    smooth_fast_c: Number = 0.0
    sums: Span = field(default_factory=Span)

    def add(self, dt_s: float, voltage_v: Number, rate_c: Number) -> Span | None:
        """Return the span that this sample closes. The first sample is one by itself, for a prompt estimate."""
        if self.lags is None:
            none = 0 * rate_c
            self.lags = Lags(rate_c, rate_c, none, none, none)
            self.smooth_v, self.smooth_fast_c = voltage_v, rate_c
            return Span(1.0, voltage_v, *self.lags, rate_c * rate_c, none, none, none)
        swing_c = rate_c - self.lags.fast_c
        self.lags = lags = self.lags.after(rate_c, dt_s)
        swing_v, swing_fast_c = voltage_v - self.smooth_v, lags.fast_c - self.smooth_fast_c
        gain = -math.expm1(-dt_s / FAST_TAU_S)
        self.smooth_v = self.smooth_v + gain * swing_v
        self.smooth_fast_c = self.smooth_fast_c + gain * swing_fast_c
        values = (1.0, voltage_v, *lags, rate_c * rate_c, swing_c * swing_c, swing_v * swing_c, swing_fast_c * swing_c)
        sums = Span._make([total + dt_s * value for total, value in zip(self.sums, values, strict=True)])
        if sums.length_s < SPAN_S - 1e-3:
            self.sums = sums
            return None
        self.sums = Span()
        return Span(sums.length_s, *(total / sums.length_s for total in sums[1:]))
