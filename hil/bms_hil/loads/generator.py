"""Random loads after Plandowski's thesis: five shapes, alone, joined or added, within current and SoC limits.

A load is an array of C-rates, one per step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bms_hil.loads.drives import drive_cycles
from bms_runtime.util.arrays import Array

# A shape fills the given times with values whose mean is about -1.
Shape = Callable[[np.random.Generator, Array], Array]


@dataclass(frozen=True)
class Limits:
    """The C-rates, as magnitudes, and the SoC that a load keeps within."""

    discharge_c_rate: float = 3.0
    charge_c_rate: float = 1.5
    lowest_soc: float = 0.0
    highest_soc: float = 1.0


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def log_uniforms(rng: np.random.Generator, low: float, high: float, shape: int | tuple[int, ...]) -> Array:
    """NumPy's `exp` can differ from `math`'s in the last bit, so this and `log_uniform` cannot replace each other."""
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def constant(rng: np.random.Generator, time_s: Array) -> Array:
    return np.full(len(time_s), -1.0)


def linear(rng: np.random.Generator, time_s: Array) -> Array:
    return rng.uniform(-1, 1) * np.linspace(-1, 1, len(time_s)) - 1


def step(rng: np.random.Generator, time_s: Array) -> Array:
    """Levels that hold for seconds or for minutes, with pauses; half the time a few of them go round and round."""
    hold_s = log_uniform(rng, 8, 600)
    count = int(rng.choice([int(rng.integers(2, 20)), 200]))
    levels = rng.normal(-1.3, rng.uniform(0.2, 2), count) * (rng.random(count) < 0.75)
    levels[0] -= max(levels.mean() + 0.5, 0) * count
    edges_s = np.cumsum(rng.uniform(0.3, 1.7, count) * hold_s)
    return levels[np.searchsorted(edges_s, time_s % edges_s[-1])]


def sine(rng: np.random.Generator, time_s: Array) -> Array:
    return rng.uniform(0.2, 2) * np.sin(2 * np.pi * (time_s / log_uniform(rng, 20, 2000) + rng.random())) - 1


def drive_slices(rng: np.random.Generator, time_s: Array) -> Array:
    """Slices of the drive cycles end to end, averaged over each step."""
    cycles = drive_cycles()
    pieces = []
    seconds = 0
    mixed = rng.random() < 0.5
    style = rng.integers(len(cycles))
    while seconds <= time_s[-1]:
        cycle = cycles[rng.integers(len(cycles)) if mixed else style]
        start = rng.integers(len(cycle) - 1200)
        pieces.append(cycle[start : start + rng.integers(200, 1200)])
        seconds += len(pieces[-1])
    charge = np.interp(time_s, np.arange(seconds + 1), np.r_[0, np.cumsum(np.concatenate(pieces))])
    return np.diff(charge, prepend=0) / np.diff(time_s, prepend=0)


def concatenated(rng: np.random.Generator, time_s: Array) -> Array:
    pieces = np.split(time_s, np.sort(rng.integers(len(time_s) + 1, size=rng.integers(1, 6))))
    return np.concatenate([rng.uniform(0.3, 1.7) * _basic(rng)(rng, time_s[: len(p)]) for p in pieces if len(p)])


def superimposed(rng: np.random.Generator, time_s: Array) -> Array:
    return np.sum([share * _basic(rng)(rng, time_s) for share in rng.dirichlet(np.ones(rng.integers(2, 4)))], axis=0)


_BASIC: tuple[Shape, ...] = (constant, linear, step, sine, drive_slices)
SHAPES: tuple[Shape, ...] = (*_BASIC, concatenated, superimposed)
_SHARES = (0.1, 0.03, 0.2, 0.03, 0.4, 0.14, 0.1)


def _basic(rng: np.random.Generator) -> Shape:
    return _BASIC[rng.integers(len(_BASIC))]


def random_use(
    rng: np.random.Generator, steps: int, dt_s: float, soc: float, mean_c_rate: float, limits: Limits
) -> Array:
    """Discharges of about `mean_c_rate`, rests and charges in turn, from `soc`, for a cell of its nominal capacity."""
    parts: list[Array] = []
    left = steps
    discharging = rng.random() < 0.5 + soc
    while left > 0:
        rest = np.zeros(math.ceil(log_uniform(rng, 20, 2000 if parts else 400) / dt_s) * (rng.random() < 0.7))
        shape = SHAPES[rng.choice(len(SHAPES), p=_SHARES)] if discharging or rng.random() < 0.3 else constant
        c_rate = shape(rng, dt_s * np.arange(1, left + 1)) * mean_c_rate * rng.uniform(0.7, 1.3)
        if not discharging:
            c_rate *= -min(limits.charge_c_rate / mean_c_rate, 1.0)
        # Many loads cannot charge at all, and a cold cell must not be charged.
        braking_c_rate = limits.charge_c_rate * (not discharging or rng.random() < 0.7)
        c_rate = c_rate.clip(-limits.discharge_c_rate, braking_c_rate)
        end_soc = limits.lowest_soc if discharging else limits.highest_soc
        if rng.random() < 0.4:
            end_soc += rng.uniform(0, 0.8) * (soc - end_soc)
        low, high = (end_soc, limits.highest_soc) if discharging else (limits.lowest_soc, end_soc)
        c_rate = _until_full_or_empty(c_rate, dt_s, soc, low, high, discharging)
        soc += float(c_rate.sum()) * dt_s / 3600
        parts += [rest, c_rate]
        left -= len(rest) + len(c_rate)
        discharging = not discharging
    return np.concatenate(parts)[:steps]


def _until_full_or_empty(c_rate: Array, dt_s: float, soc: float, low: float, high: float, discharging: bool) -> Array:
    """End a load at the limit that it heads for. At the other one, the current that would cross it is cut."""
    path = soc + np.cumsum(c_rate) * dt_s / 3600
    if discharging:
        path -= np.maximum.accumulate(np.maximum(path - high, 0))
    else:
        path += np.maximum.accumulate(np.maximum(low - path, 0))
    beyond = np.r_[path < low - 1e-9 if discharging else path > high + 1e-9, True]
    return np.diff(path[: beyond.argmax()], prepend=soc) * 3600 / dt_s
