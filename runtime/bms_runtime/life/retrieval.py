"""Reading ACCEPT's answer: how well each curve of its bank fits the cell, and what those curves say of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bms_runtime.life import fade_modes
from bms_runtime.life.inputs import MAX_FADE, PAST, age, encode_fade, horizon
from bms_runtime.life.paths import AHEAD, Paths
from bms_runtime.soh.history import History
from bms_runtime.util.arrays import QUANTILES, Array

_DRAWS = 100
_KNEE_POINTS = 200


@dataclass(frozen=True)
class Diagnosis:
    """What the likely curves say of the fade and its knee.

    Shares of the fade are of the SEI, plating and lost active material, in that order. Times are ages from now.
    """

    shares_now: Array
    shares_at_end: Array
    knee_chance: float
    knee_ahead: Array | None  # Its quantiles, given that there is one.


@dataclass(frozen=True)
class Retrieval:
    """The chance of each curve of the bank.

    The bank's curves are in order of life, and their time is in ages: 1 is now.
    """

    chance: Array
    parameters: Array

    def likely(self) -> Array:
        """Equally likely curves, spread evenly over the chances."""
        total = np.cumsum(self.chance)
        return self.parameters[np.searchsorted(total, total[-1] * (np.arange(_DRAWS) + 0.5) / _DRAWS)]

    def paths(self) -> Paths:
        return Paths(np.quantile(fade_ahead(self.likely(), AHEAD), QUANTILES[::-1], axis=0))

    def best(self, count: int) -> "Retrieval":
        parameters, same = np.unique(self.parameters, axis=0, return_inverse=True)
        chance = np.bincount(same.ravel(), self.chance)
        rows = np.argsort(-chance, kind="stable")[:count]
        return Retrieval(chance[rows], parameters[rows])

    def diagnose(self, fade_to_end: float) -> Diagnosis:
        likely = self.likely()
        ended = fade_ahead(likely, AHEAD) >= fade_to_end
        end = 1 + np.where(ended.any(axis=1), AHEAD[ended.argmax(axis=1)], AHEAD[-1])[:, None]
        kneed, share = fade_modes.knee(fade_modes.capacity(likely, end * np.linspace(0, 1, _KNEE_POINTS)))
        knee_ahead = np.quantile((share * end[:, 0] - 1)[kneed], QUANTILES) if kneed.any() else None
        return Diagnosis(_shares(likely, np.ones(1)), _shares(likely, end), float(kneed.mean()), knee_ahead)


def fade_ahead(parameters: Array, ahead: Array) -> Array:
    return fade_modes.capacity(parameters, np.ones(1)) - fade_modes.capacity(parameters, 1 + ahead)


def bank_paths(parameters: Array, window: int) -> Array:
    """Simulated curves as the curve encoder reads them."""
    return encode_fade(np.minimum(fade_ahead(parameters, np.r_[PAST - 1, horizon(window)]), MAX_FADE))


def candidate_paths(history: History, candidates: Mapping[str, tuple[Array, Array]], window: int) -> Array:
    """A user's curves as the curve encoder reads them.

    The cell's own record stands in before a curve starts, and its last slope goes on after it ends.
    """
    now = history.cycle[-1]
    cycles = now + age(history) * np.r_[PAST - 1, horizon(window)]
    rows = []
    for cycle, soh in candidates.values():
        tail = min(int(0.9 * len(cycle)), len(cycle) - 2)
        slope = min((soh[-1] - soh[tail]) / (cycle[-1] - cycle[tail]), 0)
        before = history.cycle < cycle[0]
        cycle = np.r_[history.cycle[before], cycle]
        soh = np.r_[history.settled[before], soh]
        at = np.r_[now, cycles]
        path = np.interp(at, cycle, soh) + slope * np.maximum(at - cycle[-1], 0)
        rows.append(encode_fade(np.minimum(path[0] - path[1:], MAX_FADE)))
    return np.array(rows, np.float32)


def _shares(parameters: Array, time: Array) -> Array:
    material, lithium = fade_modes.remaining(parameters, time)
    sei = np.minimum(parameters[:, 1:2] * time, 1 - lithium)
    losses = np.hstack([sei, 1 - lithium - sei, 1 - material])
    return np.mean(losses / np.maximum(losses.sum(axis=1, keepdims=True), 1e-12), axis=0)
