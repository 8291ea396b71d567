"""How far the discharge under way will differ in capacity from the last one, by recursive least squares (RLS).

Cells fade, recover at rest and scatter, each in its own way, so the weights are learned as the cell is used.
"""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np

from bms_runtime.soh import tuning
from bms_runtime.util.arrays import Array

REGRESSOR_NAMES = ("fade", "above_median", "voltage", "idle_time", "temperature")


class EarlyReading(msgspec.Struct, frozen=True):
    """A discharge shortly after its start. The voltage is known only where it began full."""

    voltage_v: float | None
    c_rate: float
    idle_s: float
    temperature_c: float


@dataclass(slots=True)
class CapacityRls:
    weights: Array = field(default_factory=lambda: np.array(tuning.RLS_PRIOR_WEIGHTS))
    covariance: Array = field(default_factory=lambda: tuning.RLS_PRIOR_VARIANCE * np.eye(len(REGRESSOR_NAMES)))
    regressors: list[float] | None = None  # None until this discharge's early reading.
    last: EarlyReading | None = None
    change: float = 0.0  # The predicted change of SoH.

    def predict(self, now: EarlyReading, above_median: float, sigma: float) -> None:
        """`above_median` is the SoH less its recent median, and `sigma` that of the next measurement."""
        last = self.last or now
        self.last = now
        comparable = abs(math.log(now.c_rate / last.c_rate)) < tuning.RLS_SAME_LOAD
        self.regressors = [  # Each is scaled to be about as large as the change in SoH that it brings.
            0.001,
            -above_median,
            0.8 * (now.voltage_v - last.voltage_v) if comparable and now.voltage_v and last.voltage_v else 0.0,
            0.003 * math.log((now.idle_s + 600) / (last.idle_s + 600)),
            0.002 * (now.temperature_c - last.temperature_c),
        ]
        most = tuning.RLS_MOST_SIGMAS * sigma
        self.change = min(max(float(self.weights @ self.regressors), -most), most)

    def learn(self, change: float, sigma: float) -> None:
        """From the change that came true. A large innovation counts for little."""
        if self.regressors is not None:
            cross = self.covariance @ self.regressors
            innovation = change - float(self.weights @ self.regressors)
            variance = float(cross @ self.regressors) + (sigma / 2) ** 2
            variance = max(variance, abs(innovation) * math.sqrt(variance) / 1.5, innovation**2 / 9)
            self.weights = self.weights + cross * innovation / variance
            # A regressor that never moves must not make its weight ever less sure.
            drift = tuning.RLS_DRIFT_VARIANCE * (np.diag(self.covariance) < tuning.RLS_PRIOR_VARIANCE)
            self.covariance = self.covariance - np.outer(cross, cross) / variance + np.diag(drift)
        self.forget()

    def forget(self) -> None:
        """Drop the prediction."""
        self.regressors = None
        self.change = 0.0
