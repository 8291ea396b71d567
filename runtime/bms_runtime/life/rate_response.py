"""The capacity that a faster charge or discharge leaves in the cell. It comes back when the rate does.

A response is the SoH that is hidden by each further C of charge rate, and by each of discharge rate.
"""

import numpy as np

from bms_runtime.life import tuning
from bms_runtime.life.inputs import ASSUMED_C_RATE
from bms_runtime.soh.history import RATES, History, RatePlan
from bms_runtime.util.arrays import BAND_SIGMAS, Array

_UNIT = 0.005


def encode_response(response: Array) -> Array:
    return np.arcsinh(response / _UNIT)


def decode_response(output: Array) -> Array:
    return np.sinh(np.clip(output, -5, 5)) * _UNIT


def rate_steps(history: History) -> Array:
    """For each row after the first, by how much each C-rate stepped from a level that had held. Else 0."""
    steps = np.nan_to_num(np.diff([getattr(history, name) for name in RATES])).T
    held = np.r_[False, (np.abs(steps) < tuning.HELD_RATE_CHANGE).all(axis=1)][: len(steps)]
    return steps * (np.abs(steps) > tuning.LEAST_RATE_STEP) * held[:, None]


def at_latest_rates(history: History) -> History:
    """The record without the jumps in capacity at its steps of rate, which would pass for fade."""
    stepped = rate_steps(history).any(axis=1)
    if not history.cycled or not stepped.any():
        return history
    spans = np.diff(history.cycle)
    rows = np.arange(len(spans))
    pace = np.interp(rows, rows[~stepped], (np.diff(history.soh) / spans)[~stepped])
    gained = np.r_[0, np.cumsum(pace * spans)]
    return history.having({"soh": history.soh[-1] + gained - gained[-1]})


def fitted_response(history: History, expected: Array) -> Array:
    """Weigh the record's own jumps against the quantiles that were `expected`, of which each rate has a row."""
    steps = rate_steps(history)
    stepped = steps.any(axis=1)
    steps = steps[stepped]
    changes = np.diff(history.soh)
    jumps = (np.diff(at_latest_rates(history).soh) - changes)[stepped]
    variance = tuning.USUAL_SCATTER**2 + np.var(changes[~stepped])
    variance = variance + (tuning.JUMP_ERROR_SHARE * jumps) ** 2
    sigma = np.maximum((expected[:, 2] - expected[:, 0]) / (2 * BAND_SIGMAS), tuning.LEAST_RESPONSE_SIGMA)
    precision = steps.T / variance @ steps + np.diag(sigma**-2)
    return np.maximum(np.linalg.solve(precision, steps.T / variance @ jumps + expected[:, 1] / sigma**2), 0.0)


def untried_rises(history: History, plan: RatePlan) -> list[str]:
    """The rates that the plan steps up, and of which the record has no step to learn the response from."""
    return [
        name
        for name, steps in zip(RATES, rate_steps(history).T, strict=True)
        if not steps.any()
        and (getattr(plan, name) > history.recent(name, ASSUMED_C_RATE) + tuning.LEAST_RATE_STEP).any()
    ]


def hidden_soh(history: History, plan: RatePlan, expected: Array, cycle: Array) -> Array:
    """The quantiles of the SoH that the plan's rates hide at each cycle, beyond what the latest rates did."""
    changes = []
    for name in RATES:
        values = getattr(history, name)
        latest = values[-1] if values[-1] > 0 else history.recent(name, ASSUMED_C_RATE)
        planned = np.r_[np.nan, getattr(plan, name)][np.searchsorted(plan.cycle, cycle, side="right")]
        changes.append(np.where(planned > 0, planned - latest, 0.0))
    median = fitted_response(history, expected) @ changes
    half_width = np.linalg.norm((expected[:, 2:] - expected[:, :1]) / 2 * changes, axis=0)
    half_width = np.maximum(half_width, tuning.JUMP_ERROR_SHARE * np.abs(median))
    return np.array([median - half_width, median, median + half_width])
