"""Drive cycles of our own making: random trips of a small electric car, as the load on its battery."""

from functools import cache

import numpy as np

from bms_runtime.util.arrays import Array

# Per style: the range of cruising speeds in m/s, the mean trip between stops in s, and the hardest push in m/s².
_STYLES = ((6, 16, 70, 1.3), (10, 25, 150, 1.6), (20, 30, 600, 0.9), (15, 35, 150, 3.0))
_LENGTH_S = 20_000
_MASS_KG = 1500.0
_ROLLING_N = 150.0
_DRAG_N_S2_PER_M2 = 0.4
_IDLE_W = 250.0
_EFFICIENCY = 0.85


@cache
def drive_cycles() -> tuple[Array, ...]:
    """Town, country, motorway and hard driving, a value a second. The mean of each is -1; braking is positive."""
    rng = np.random.default_rng(0)
    powers_w = [_power_w(_speed(rng, *style)) for style in _STYLES]
    return tuple(-power_w / power_w.mean() for power_w in powers_w)


def _speed(rng: np.random.Generator, slowest: float, fastest: float, trip_s: float, push: float) -> Array:
    wanted: list[float] = []
    while len(wanted) < _LENGTH_S:
        knots = max(round(rng.exponential(trip_s) / 10), 2)
        cruise = rng.uniform(slowest, fastest) + np.convolve(rng.normal(0, 0.8 * push, knots), [1, 0.6], "same")
        wanted += np.interp(np.arange(10 * knots) / 10, np.arange(knots), cruise.clip(0)).tolist()
        wanted += [0.0] * int(rng.uniform(15, 55))
    speed = [0.0]
    for target in wanted[:_LENGTH_S]:
        speed.append(speed[-1] + min(max(0.4 * (target - speed[-1]), -1.2 * push), push / (1 + speed[-1] / 20)))
    return np.array(speed)


def _power_w(speed: Array) -> Array:
    wheel_w = (_MASS_KG * np.diff(speed) + _ROLLING_N + _DRAG_N_S2_PER_M2 * speed[1:] ** 2) * speed[1:]
    return np.where(wheel_w > 0, wheel_w / _EFFICIENCY, 0.7 * wheel_w * _EFFICIENCY) + _IDLE_W
