"""How this discharge compares with the last ones that reached the cut-off, and the ends that follow from that.

Each cell has its own law of how a millivolt on the way moves the end. A Gaussian process over its last discharges
learns it: the end wanders from one to the next, and is linear in the voltages so far.
"""

import math
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import Array
from bms_runtime.features.eod.situation import Situation
from bms_runtime.tracking.trace import DRAWN, OUTLINE_DRAWN, RATE_C, TEMPERATURE_C, VOLTAGE_V, Pass, outline

ENDS, FEATURES = 7, 35
KNOWN = 19  # The feature that is 1 where there is an earlier end, and else 0.
_PLACES = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.95, 1.0])  # Shares of the way so far.
# The process is in units of the end's own noise. A gap of `_GAP_V` moves it by about one,
_GAP_V, _TREND = 0.0024, 0.05
# and a discharge that is this far from the present one says little. One guess trusts the latest end more.
_UNLIKE_V, _WANDERS = 0.02, np.array([1.0, 0.15])[:, None, None]


class Precedent(NamedTuple):
    """`ends` are charges from now, and NaN where there is nothing to go by."""

    ends: Array
    features: list[float]


def precedent(at: Situation, mean_c: float, peak_c: float) -> Precedent:
    """The rates are those ahead."""
    ended, now = at.ended, at.now
    if not ended:
        return Precedent(np.full(ENDS, np.nan), [0.0] * FEATURES)
    last = ended[0]
    assert last.end is not None
    lefts = np.array([one.end[DRAWN] - at.reached(one) for one in ended if one.end])
    left, whole = float(lefts[0]), max(last.end[DRAWN], 0.02)
    gaps_v, shift, slope_v = _gaps(at)
    start_v, start_c, refill, then_c = np.array([(p.start_v, p.start_c, p.refill, p.mean_c) for p in ended]).T
    refilled = np.minimum(refill, now.refill) > 0.3 * whole
    gained, heavier = (now.refill - refill) * refilled, np.log(mean_c / np.maximum(then_c, 1e-4))
    others_v = [now.start_v - start_v, gained.clip(-0.015, 0.015), 0.001 * (now.start_c - start_c), 0.1 * heavier]
    fitted, miss, novelty = _regress(lefts, np.vstack([gaps_v.T, *others_v]).T)
    stretch = shift * whole / max(whole - left, 0.3 * whole)
    steps = np.r_[np.diff(lefts[:4]) / whole, np.zeros(3)][:3]
    fine = [
        *(gaps_v[0, [1, 4, 6, 9]] / 0.003),
        *(np.diff(gaps_v[0, [4, 7, 9]]) / 0.002),
        gaps_v[:2, -1][-1] / 0.003,
        *(steps / 0.003),
        shift / whole / 0.003,
        others_v[0][0] / 0.003,
        (now.start_depth - last.start_depth) / 0.005,
        gained[0] / whole / 0.003,
        refilled[0] * (now.refill / whole - 1) / 0.005,
        heavier[0] / 0.03,
        math.log(peak_c / max(last.end[RATE_C], 1e-4)) / 0.05,
        (now.start_c - last.start_c) / 0.5,
        math.log((now.idle_s + 600) / (last.idle_s + 600)) / 0.2,
    ]
    wandering = float(np.abs(np.diff(lefts[:8])).mean()) if len(lefts) > 1 else 0.01 * whole
    plain = [
        1.0,
        math.log(len(ended)) - 1.5,
        float(last is at.earlier[0]),
        float(refilled[0]),
        min(max(left / whole, -0.3), 1.2) * 3 - 1.5,
        math.log(whole / at.capacity),
        *(math.log(spread / whole + 3e-4) / 1.5 + 3.5 for spread in (wandering, miss or wandering)),
        math.log(novelty) - 1,
        math.log(slope_v + 0.05),
        math.log(now.idle_s + 600) / 2 - 4.5,
        math.log(last.idle_s + 600) / 2 - 4.5,
        math.asinh(10 * (last.end[RATE_C] / max(last.mean_c, 1e-4) - 1)) / 2,
        math.asinh(at.drawn / whole * 10) - 2,
        min(last.start_depth, 0.5) * 5,
        (last.end[TEMPERATURE_C] - last.start_c) / 10,
    ]
    ends = [*fitted, left, np.sort(lefts[:5])[len(lefts[:5]) // 2], left + shift, left + stretch, left + gained[0]]
    return Precedent(np.array(ends), [*(np.arcsinh(fine) / 2).tolist(), *plain])


def _gaps(at: Situation) -> tuple[Array, float, float]:
    """This discharge's voltage less each earlier one's, along the way, with the resistive drops taken off.

    Then how much later than the last one it has come to its present voltage, and that one's slope there.
    """
    gaps_v, blocks, scale = np.zeros((len(at.ended), len(_PLACES))), at.now.blocks, at.tracker.charge.resistance_scale()
    if at.tracker.trace.held_s > 60:  # Under a restless load the present sample is unlike the blocks' peaks.
        blocks = np.vstack([blocks, [0, 0, 0, at.drawn, at.tracker.gate.voltage_v, 0, *at.rates_c]])
    own = outline(at.profile, blocks) if len(at.now.blocks) else np.zeros((2, 0))
    if not own.size:
        return gaps_v, 0.0, 0.0
    points = np.minimum(np.searchsorted(OUTLINE_DRAWN, _PLACES * OUTLINE_DRAWN[own.shape[1] - 1]), own.shape[1] - 1)
    now_v = (own[0] + scale * own[1])[points]

    def curve(one: Pass) -> tuple[Array, Array]:
        return OUTLINE_DRAWN[: one.outline.shape[1]] + (at.drawn - at.reached(one)), one.outline[
            0
        ] + scale * one.outline[1]

    for row, one in enumerate(at.ended):
        # One that had ended by now is far below.
        gaps_v[row] = now_v - np.interp(OUTLINE_DRAWN[points], *curve(one)) if one.outline.size else 10 * _UNLIKE_V
    last = at.ended[0]
    if last.end is None or last.outline.shape[1] < 2 or not len(last.blocks):
        return gaps_v, 0.0, 0.0
    # At the knee the outline is too coarse, so these come from the blocks.
    then, here = last.blocks[: np.searchsorted(last.blocks[:, DRAWN], last.end[DRAWN]) + 1], blocks[-3:]
    v_per_c = scale * at.profile.circuit.pulse_v_per_c
    drawn = then[:, DRAWN] + at.drawn - at.reached(last)
    falling_v = np.minimum.accumulate(then[:, VOLTAGE_V] + v_per_c * then[:, RATE_C]) - 1e-6 * np.arange(len(then))
    shifts = here[:, DRAWN] - np.interp(-here[:, VOLTAGE_V] - v_per_c * here[:, RATE_C], -falling_v, drawn)
    slope_v = -np.diff(np.interp(at.drawn + np.array([-0.02, 0.02]), drawn, falling_v))[0] / 0.04
    return gaps_v, float(shifts.mean()), max(float(slope_v), 0.0)


def _regress(lefts: Array, gaps_v: Array) -> tuple[Array, float, float]:
    """Two guesses of the charge left, the first one's usual miss, and how unlike the others this discharge is."""
    ago, rows = np.arange(1.0, len(lefts) + 1), np.arange(len(lefts))
    # Of each earlier end less the present one, which is then the unknown mean.
    covariance = gaps_v @ gaps_v.T / _GAP_V**2 + _WANDERS * np.minimum.outer(ago, ago) + _TREND * np.outer(ago, ago)
    covariance[:, rows, rows] += 0.5 + (np.abs(gaps_v).max(axis=1) / _UNLIKE_V) ** 2 + 100 * (lefts < 0)
    inverse = np.linalg.inv(covariance)
    weights = inverse.sum(axis=2)
    fitted = weights @ lefts / weights.sum(axis=1)
    misses = np.abs(inverse[0] @ (lefts - fitted[0])) / np.sqrt(inverse[0].diagonal())
    return fitted, float(misses.mean()) * (len(lefts) > 2), float(weights[0].sum() ** -0.5)
