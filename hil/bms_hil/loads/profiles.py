"""Discharge loads: endless C-rates, one per step, negative while discharging."""

from collections.abc import Iterator
from itertools import count, cycle

import numpy as np


def pulses(mean_c_rate: float, dt_s: float, period_s: float, duty: float) -> Iterator[float]:
    period = max(round(period_s / dt_s), 2)
    on = min(max(round(period * duty), 1), period - 1)
    return (-mean_c_rate * period / on * (step % period < on) for step in count())


def drive(rng: np.random.Generator, mean_c_rate: float, dt_s: float, lap_s: float) -> Iterator[float]:
    """Laps of one route with surges, stops and regenerative braking."""
    time_s = np.arange(max(round(lap_s / dt_s), 8)) * dt_s

    def wander(scale_s: float) -> np.ndarray:
        knots_s = np.arange(0, time_s[-1] + 2 * scale_s, scale_s)
        return np.interp(time_s, knots_s, rng.normal(size=len(knots_s)))

    demand = (1 + rng.uniform(0.3, 1.2) * wander(6) + 0.5 * wander(70)).clip(-0.8) * (wander(40) > -0.9)
    demand += max(0.5 - demand.mean(), 0)
    return cycle((-mean_c_rate * demand / demand.mean()).tolist())
