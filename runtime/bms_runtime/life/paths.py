"""Forecasts as three paths of fade, and moving them along the time axis.

Averaging capacities would blur a knee, so forecasts are first stretched in time to end together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.inputs import decode_fade, horizon
from bms_runtime.util.arrays import Array, first_crossing

AHEAD = np.r_[0, np.geomspace(0.004, 240, 440)]  # In ages.
SIDES = np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True)
class Paths:
    """SoH lost from now on, at `AHEAD`. The rows are those of a short life, the median and a long one."""

    fade: Array

    @staticmethod
    def of_quantiles(output: Array) -> "Paths":
        """Paths from a network's steps. Once fade has set in it is not undone."""
        smooth = decode_fade(_cubic(len(output)) @ np.minimum(output, 4.2)).T[::-1]
        most = np.maximum.accumulate(smooth, axis=1)
        return Paths(np.where(most > tuning.SET_IN_FADE, most, smooth))

    def log_left(self, fade: float) -> Array:
        """For each row, the log of the ages until this much has gone; past the horizon, at the mean rate so far."""
        ends = [first_crossing(AHEAD, -row, -fade) or AHEAD[-1] * fade / max(row[-1], 1e-9) for row in self.fade]
        return np.log(np.minimum(ends, tuning.LONGEST_AGES))

    def ending(self, fade: float, log_left: Array) -> "Paths":
        """Stretch each row by itself, to lose `fade` after `log_left`."""
        return Paths(self._along(AHEAD / np.exp(log_left - self.log_left(fade))[:, None]))

    def at(self, ages: Array) -> Array:
        """The fade at other points, of which each row has its own."""
        return _in_order(self._along(ages))

    def _along(self, ages: Array) -> Array:
        rows = [np.interp(own, AHEAD, row) for own, row in zip(ages, self.fade, strict=True)]
        return np.array(rows) * np.maximum(ages / AHEAD[-1], 1)


def widened(log_left: Array, margin: float) -> Array:
    """Add a calibration margin to each side of the band."""
    return log_left[1] + SIDES * np.maximum(np.abs(log_left - log_left[1]) + margin, tuning.LEAST_HALF_WIDTH)


def blended(paths: Sequence[Paths], weights: Sequence[float], fade: float, log_left: Array) -> Paths:
    """The mean shape, ending at `log_left`. Where an edge would cross the median, the median stands."""
    return Paths(_in_order(np.average([one.ending(fade, log_left).fade for one in paths], axis=0, weights=weights)))


def _in_order(fade: Array) -> Array:
    most, median, least = fade
    return np.array([np.maximum(most, median), median, np.minimum(least, median)])


@cache
def _cubic(steps: int) -> Array:
    """The matrix that takes a network's steps to `AHEAD`, by cubics in log time. Straight lines would cut a knee."""
    known = np.log(horizon(steps // 2))
    wanted = np.log(AHEAD.clip(np.exp(known[0]), np.exp(known[-1])))
    first = (np.searchsorted(known, wanted) - 2).clip(0, steps - 4)
    matrix = np.zeros((len(AHEAD), steps))
    for own in range(4):
        others = np.array([first + other for other in range(4) if other != own])
        weight = np.prod((wanted - known[others]) / (known[first + own] - known[others]), axis=0)
        matrix[np.arange(len(AHEAD)), first + own] = weight
    return matrix * np.minimum(AHEAD / np.exp(known[0]), 1)[:, None]
