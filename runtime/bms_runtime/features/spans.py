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


@dataclass(slots=True)
class Spans:
    lags: Lags | None = None
    smooth_v: Number = 0.0
    smooth_fast_c: Number = 0.0
    sums: list[Number] = field(default_factory=lambda: list(Span()))  # Of each of its values, times the seconds.

    def __post_init__(self) -> None:
        if len(self.sums) != len(Span._fields):
            raise ValueError(f"A span has {len(Span._fields)} sums")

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
        sums, swung_c_s = self.sums, swing_c * dt_s
        sums[0] += dt_s  # Written out, as a loop would take three times as long, at every sample.
        sums[1] += dt_s * voltage_v
        sums[2] += dt_s * rate_c
        sums[3] += dt_s * lags.fast_c
        sums[4] += dt_s * lags.slow_c
        sums[5] += dt_s * lags.diffusion_c
        sums[6] += dt_s * lags.hysteresis
        sums[7] += dt_s * rate_c * rate_c
        sums[8] += swung_c_s * swing_c
        sums[9] += swung_c_s * swing_v
        sums[10] += swung_c_s * swing_fast_c
        if sums[0] < SPAN_S - 1e-3:
            return None
        self.sums = list(Span())
        return Span(sums[0], *[total / sums[0] for total in sums[1:]])
