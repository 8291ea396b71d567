"""How far the discharge under way will differ in capacity from the last one.

Cells fade, recover at rest and scatter, each in its own way, so the weights are learned as the cell is used.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import Array

# Of a steady fade, the return to the recent median, and the changes in voltage, idle time and temperature.
_PRIOR_WEIGHTS = (-1.0, 0.0, 0.25, 0.4, 0.0)  # Fitted on the training logs.
_PRIOR_VARIANCE, _DRIFT_VARIANCE = 0.2, 0.002
_SAME_LOAD = 0.05
_MOST_SIGMAS = 3.0


class Glimpse(NamedTuple):
    """A discharge shortly after its start. The voltage is known only where it began full."""

    voltage_v: float | None
    rate_c: float
    idle_s: float
    temperature_c: float


@dataclass(slots=True)
class Anticipation:
    weights: Array = field(default_factory=lambda: np.array(_PRIOR_WEIGHTS))
    covariance: Array = field(default_factory=lambda: _PRIOR_VARIANCE * np.eye(len(_PRIOR_WEIGHTS)))
    signs: list[float] | None = None  # None until the discharge has been glimpsed.
    last: Glimpse | None = None
    change: float = 0.0

    def glimpse(self, now: Glimpse, above_median: float, sigma: float) -> None:
        last, self.last = self.last or now, now
        comparable = abs(math.log(now.rate_c / last.rate_c)) < _SAME_LOAD
        self.signs = [  # Each is scaled to be about as large as the change in SoH that it brings.
            0.001,
            -above_median,
            0.8 * (now.voltage_v - last.voltage_v) if comparable and now.voltage_v and last.voltage_v else 0.0,
            0.003 * math.log((now.idle_s + 600) / (last.idle_s + 600)),
            0.002 * (now.temperature_c - last.temperature_c),
        ]
        self.change = min(max(float(self.weights @ self.signs), -_MOST_SIGMAS * sigma), _MOST_SIGMAS * sigma)

    def learn(self, change: float, sigma: float) -> None:
        """Recursive least squares, in which a great surprise counts for little."""
        if self.signs is not None:
            shared, miss = self.covariance @ self.signs, change - float(self.weights @ self.signs)
            expected = float(shared @ self.signs) + (sigma / 2) ** 2
            total = max(expected, abs(miss) * math.sqrt(expected) / 1.5, miss**2 / 9)
            self.weights = self.weights + shared * miss / total
            room = np.diag(self.covariance) < _PRIOR_VARIANCE  # A sign that never moves must not grow ever less sure.
            self.covariance = self.covariance - np.outer(shared, shared) / total + np.diag(_DRIFT_VARIANCE * room)
        self.signs, self.change = None, 0.0
