"""Inputs of the state-of-charge network: one token per 20 s or so, whatever the sampling interval."""

import math
from dataclasses import dataclass, field

import numpy as np

from bms_runtime.arrays import Array, average_gain
from bms_runtime.circuit import DIFFUSION_TAU_S, ROOM_C, Circuit, Lags

TOKEN_S = 20.0
WINDOW_TOKENS = 32
TOKEN_FEATURES = 17
INPUT_SHAPES = {"tokens": (WINDOW_TOKENS, TOKEN_FEATURES)}
_AVERAGE_TAUS_S = (80.0, DIFFUSION_TAU_S, 2000.0)


@dataclass
class SocTokens:
    """The latest window of tokens. Running averages in each token carry what is older than the window."""

    window: list[list[float]] = field(default_factory=list)
    age_s: float = 0.0
    # Time integrals over the open token: of 1, V, C-rate, its square, and V times C-rate.
    sums: list[float] = field(default_factory=lambda: [0.0] * 5)
    averages: list[tuple[float, float]] = field(default_factory=lambda: [(0.0, 0.0)] * len(_AVERAGE_TAUS_S))

    def add(self, circuit: Circuit, dt_s: float, voltage_v: float, rate_c: float, temperature_c: float | None) -> bool:
        """Return whether this sample closed a token. The first always does, for a prompt estimate."""
        dt_s = dt_s if self.window else 1.0
        sums = self.sums
        sums[0] += dt_s
        sums[1] += dt_s * voltage_v
        sums[2] += dt_s * rate_c
        sums[3] += dt_s * rate_c * rate_c
        sums[4] += dt_s * voltage_v * rate_c
        if self.window and sums[0] < TOKEN_S - 1e-3:
            return False
        self.window.append(self._close(circuit, temperature_c))
        del self.window[:-WINDOW_TOKENS]
        self.sums = [0.0] * 5
        return True

    def _close(self, circuit: Circuit, temperature_c: float | None) -> list[float]:
        span_s = self.sums[0]
        voltage_v, rate_c, square, product = (total / span_s for total in self.sums[1:])
        variance = max(square - rate_c * rate_c, 0.0)
        self.age_s += span_s
        for at, tau_s in enumerate(_AVERAGE_TAUS_S):
            gain = average_gain(span_s, self.age_s, tau_s)
            old_v, old_c = self.averages[at]
            self.averages[at] = (old_v + gain * (voltage_v - old_v), old_c + gain * (rate_c - old_c))
        cell_c = ROOM_C if temperature_c is None else temperature_c
        lags = Lags(rate_c, rate_c, self.averages[0][1], self.averages[1][1])
        unloaded_v = voltage_v - float(circuit.parts_v(0.5, lags, cell_c)[1])
        low_v, middle_v, high_v = np.interp((0.1, 0.5, 0.9), circuit.soc, circuit.ocv_v).tolist()
        unit_v = (high_v - low_v) / 3 + 0.05
        token = [
            (voltage_v - middle_v) / unit_v,
            (unloaded_v - middle_v) / unit_v,
            4 * circuit.soc_at(unloaded_v) - 2,
            math.asinh(rate_c),
            math.asinh(math.sqrt(variance)),
            10 * (product - voltage_v * rate_c) / (variance + 0.05),
            (cell_c - 15) / 20,
            float(temperature_c is None),
            math.log(span_s / TOKEN_S) / 2,
            math.exp(-self.age_s / 100),
            math.exp(-self.age_s / 1500),
        ]
        for average_v, average_c in self.averages:
            token += [(average_v - middle_v) / unit_v, math.asinh(average_c)]
        return token

    def inputs(self) -> dict[str, Array]:
        """Padded at the end, which causal attention never looks at. Read the output at the last token."""
        tokens = np.zeros((WINDOW_TOKENS, TOKEN_FEATURES), np.float32)
        tokens[: len(self.window)] = self.window
        return {"tokens": tokens}
