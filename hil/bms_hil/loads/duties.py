"""What a pack is used for: a kind of load that is much the same, but never quite, from one discharge to the next.

A duty fills the given times with magnitudes whose mean is about 1.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from bms_hil.loads.drives import drive_cycles
from bms_hil.loads.generator import drive_slices, log_uniform
from bms_hil.loads.profiles import drive
from bms_runtime.util.arrays import Array

Duty = Callable[[Array], Array]


def _constant(rng: np.random.Generator, length_s: float) -> Duty:
    return np.ones_like


def _changing(rng: np.random.Generator, length_s: float) -> Duty:
    """A few long stretches."""

    def duty(time_s: Array) -> Array:
        edges_s = np.sort(rng.uniform(0, 0.9 * length_s, rng.integers(1, 4)))
        return np.exp(rng.normal(0, 0.5, 4))[np.searchsorted(edges_s, time_s)]

    return duty


def _levels(rng: np.random.Generator, length_s: float) -> Duty:
    """A level at random from one set, after a fixed or a random time."""
    hold_s = length_s * log_uniform(rng, 0.008, 0.15)
    jitter = rng.choice([0, 0.7])
    levels = np.linspace(rng.uniform(0.05, 0.6), 1, rng.integers(3, 12))
    odds = levels ** rng.uniform(-1.5, 2.5)
    odds /= odds.sum()

    def duty(time_s: Array) -> Array:
        count = int(1.5 * time_s[-1] / hold_s) + 10
        edges_s = np.cumsum(hold_s * (1 + jitter * rng.uniform(-1, 1, count)))
        return rng.choice(levels, count + 1, p=odds)[np.searchsorted(edges_s, time_s)] / (levels @ odds)

    return duty


def _pulses(rng: np.random.Generator, length_s: float) -> Duty:
    period_s = min(length_s * log_uniform(rng, 0.015, 0.15), 6000)
    share = rng.uniform(0.3, 0.8)
    low = rng.uniform(0, 0.5) * (rng.random() < 0.4)
    return lambda time_s: np.where((time_s - 1e-6) / period_s % 1 < share, 1, low) / (share + low * (1 - share))


def _laps(rng: np.random.Generator, length_s: float) -> Duty:
    """One route, round and round."""
    lap_s = int(min(length_s * log_uniform(rng, 0.05, 0.3), 4000)) + 60
    cycle = drive_cycles()[rng.integers(len(drive_cycles()))]
    lap = -np.roll(cycle, rng.integers(len(cycle)))[:lap_s]
    if rng.random() < 0.3 or lap.mean() < 0.3:
        lap = -np.fromiter(islice(drive(rng, 1.0, 1.0, lap_s), lap_s), float)
    drawn = np.r_[0, np.cumsum(lap / lap.mean())]

    def duty(time_s: Array) -> Array:
        laps, place = np.divmod(np.r_[0, time_s], lap_s)
        return np.diff(laps * lap_s + np.interp(place, np.arange(lap_s + 1), drawn)) / np.diff(time_s, prepend=0)

    return duty


def _medley(rng: np.random.Generator, length_s: float) -> Duty:
    return lambda time_s: -drive_slices(rng, time_s * min(5000 / length_s, 1))


_KINDS = {_constant: 0.24, _changing: 0.09, _levels: 0.25, _pulses: 0.08, _laps: 0.26, _medley: 0.08}


def random_duty(rng: np.random.Generator, length_s: float, dynamic: bool = False) -> Duty:
    """Draw a duty for discharges of about `length_s`. A `dynamic` one is random levels or laps of a route."""
    kinds = [_levels, _levels, _laps] if dynamic else list(_KINDS)
    return kinds[rng.choice(len(kinds), p=None if dynamic else list(_KINDS.values()))](rng, length_s)
