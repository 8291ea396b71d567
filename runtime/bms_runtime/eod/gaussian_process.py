"""How this discharge compares with the last ones that reached the cut-off, and the ends that follow from that.

Each cell has its own law of how a millivolt on the way moves the end. A Gaussian process over its last discharges
learns it: the end wanders from one to the next, and is linear in the voltages so far.
"""

import math
from statistics import median_high
from typing import NamedTuple

import numpy as np

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import C_RATE, DRAWN, OUTLINE_DRAWN, TEMPERATURE_C, VOLTAGE_V, outline
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.util.arrays import Array, mean

ENDS = 7
FEATURES = 35
KNOWN = 19  # The feature that is 1 where there is an earlier end, and else 0.
_PLACES = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.95, 1.0])  # Shares of the way so far.


class PastEnds(NamedTuple):
    """`ends` are charges from now, and NaN where there is nothing to go by. `features` are for the EoD network."""

    ends: Array
    features: list[float]


def past_ends(start: ForecastState, mean_c_rate: float, peak_c_rate: float) -> PastEnds:
    """Suggest ends from the earlier discharges, for a load ahead of this mean and peak."""
    ended = start.ended
    if not ended:
        return PastEnds(np.full(ENDS, np.nan), [0.0] * FEATURES)
    now = start.now
    last = ended[0]
    assert last.end is not None
    lefts = np.array([one.end[DRAWN] - start.reached(one) for one in ended if one.end])
    left = float(lefts[0])
    whole = max(last.end[DRAWN], 0.02)
    gaps_v, shift, slope_v = _gaps(start)
    table = np.array([(one.start_v, one.start_c, one.refill, one.mean_c_rate) for one in ended])
    start_v, start_c, refill, then_c_rate = table.T
    refilled = np.minimum(refill, now.refill) > 0.3 * whole
    gained = (now.refill - refill) * refilled
    heavier = np.log(mean_c_rate / np.maximum(then_c_rate, 1e-4))
    others_v = [now.start_v - start_v, gained.clip(-0.015, 0.015), 0.001 * (now.start_c - start_c), 0.1 * heavier]
    fitted, miss, novelty = _regress(lefts, np.vstack([gaps_v.T, *others_v]).T)
    stretch = shift * whole / max(whole - left, 0.3 * whole)
    changes = lefts[1:8] - lefts[:-1][:7]
    steps = [*(changes[:3] / whole).tolist(), 0.0, 0.0, 0.0][:3]
    last_gaps_v = gaps_v[0].tolist()
    fine = [
        *(last_gaps_v[place] / 0.003 for place in (1, 4, 6, 9)),
        (last_gaps_v[7] - last_gaps_v[4]) / 0.002,
        (last_gaps_v[9] - last_gaps_v[7]) / 0.002,
        gaps_v[:2, -1][-1] / 0.003,
        *(step / 0.003 for step in steps),
        shift / whole / 0.003,
        others_v[0][0] / 0.003,
        (now.start_depth - last.start_depth) / 0.005,
        gained[0] / whole / 0.003,
        refilled[0] * (now.refill / whole - 1) / 0.005,
        heavier[0] / 0.03,
        math.log(peak_c_rate / max(last.end[C_RATE], 1e-4)) / 0.05,
        (now.start_c - last.start_c) / 0.5,
        math.log((now.idle_s + 600) / (last.idle_s + 600)) / 0.2,
    ]
    wandering = mean(np.abs(changes)) if len(lefts) > 1 else 0.01 * whole
    plain = [
        1.0,
        math.log(len(ended)) - 1.5,
        float(last is start.earlier[0]),
        float(refilled[0]),
        min(max(left / whole, -0.3), 1.2) * 3 - 1.5,
        math.log(whole / start.capacity),
        *(math.log(spread / whole + 3e-4) / 1.5 + 3.5 for spread in (wandering, miss or wandering)),
        math.log(novelty) - 1,
        math.log(slope_v + 0.05),
        math.log(now.idle_s + 600) / 2 - 4.5,
        math.log(last.idle_s + 600) / 2 - 4.5,
        math.asinh(10 * (last.end[C_RATE] / max(last.mean_c_rate, 1e-4) - 1)) / 2,
        math.asinh(start.drawn / whole * 10) - 2,
        min(last.start_depth, 0.5) * 5,
        (last.end[TEMPERATURE_C] - last.start_c) / 10,
    ]
    ends = [*fitted, left, median_high(lefts[:5].tolist()), left + shift, left + stretch, left + gained[0]]
    return PastEnds(np.array(ends), [*(np.arcsinh(fine) / 2).tolist(), *plain])


def _gaps(start: ForecastState) -> tuple[Array, float, float]:
    """This discharge's voltage less each earlier one's, along the way, with the resistive drops taken off.

    Then how much later than the last one it has come to its present voltage, and that one's slope there.
    """
    gaps_v = np.zeros((len(start.ended), len(_PLACES)))
    blocks = start.now.blocks
    if not len(blocks):
        return gaps_v, 0.0, 0.0
    if start.log.level.held_s > 60:  # Under a dynamic load the present sample is unlike the blocks' peaks.
        blocks = np.concatenate([blocks, [start.latest_block()]])
    own = outline(start.profile, blocks)
    if not own.size:
        return gaps_v, 0.0, 0.0
    scale = start.ekf.resistance_scale()
    points = np.minimum(np.searchsorted(OUTLINE_DRAWN, _PLACES * OUTLINE_DRAWN[own.shape[1] - 1]), own.shape[1] - 1)
    now_v = (own[0] + scale * own[1])[points]
    now_drawn = OUTLINE_DRAWN[points]
    for row, one in enumerate(start.ended):
        if one.outline.size:
            drawn = OUTLINE_DRAWN[: one.outline.shape[1]]
            if offset := start.drawn - start.reached(one):
                drawn = drawn + offset
            gaps_v[row] = now_v - np.interp(now_drawn, drawn, one.outline[0] + scale * one.outline[1])
        else:  # It had ended by now, so is far below.
            gaps_v[row] = 10 * tuning.GP_UNLIKE_V
    return gaps_v, *_lead_over_last(start, blocks[-3:], scale * start.profile.circuit.pulse_v_per_c)


def _lead_over_last(start: ForecastState, latest: Array, v_per_c: float) -> tuple[float, float]:
    """At the knee the outline is too coarse, so the shift and the slope come from the blocks."""
    last = start.ended[0]
    if last.end is None or last.outline.shape[1] < 2 or not len(last.blocks):
        return 0.0, 0.0
    then = last.blocks[: np.searchsorted(last.blocks[:, DRAWN], last.end[DRAWN]) + 1]
    drawn = then[:, DRAWN] + start.drawn - start.reached(last)
    falling_v = np.minimum.accumulate(then[:, VOLTAGE_V] + v_per_c * then[:, C_RATE]) - 1e-6 * np.arange(len(then))
    shifts = latest[:, DRAWN] - np.interp(-latest[:, VOLTAGE_V] - v_per_c * latest[:, C_RATE], -falling_v, drawn)
    before_v, after_v = np.interp([start.drawn - 0.02, start.drawn + 0.02], drawn, falling_v).tolist()
    return mean(shifts), max((before_v - after_v) / 0.04, 0.0)


def _regress(lefts: Array, gaps_v: Array) -> tuple[Array, float, float]:
    """Two guesses of the charge left, the first one's usual miss, and how unlike the others this discharge is."""
    rows = np.arange(len(lefts))
    ago = rows + 1.0
    # The covariance of each earlier end less the present one, which is then the unknown mean.
    wander = np.array(tuning.GP_WANDERS)[:, None, None] * np.minimum.outer(ago, ago)
    covariance = gaps_v @ gaps_v.T / tuning.GP_GAP_V**2 + wander + tuning.GP_TREND * np.outer(ago, ago)
    covariance[:, rows, rows] += 0.5 + (np.abs(gaps_v).max(axis=1) / tuning.GP_UNLIKE_V) ** 2 + 100 * (lefts < 0)
    inverse = np.linalg.inv(covariance)
    weights = inverse.sum(axis=2)
    fitted = weights @ lefts / weights.sum(axis=1)
    misses = np.abs(inverse[0] @ (lefts - fitted[0])) / np.sqrt(inverse[0].diagonal())
    return fitted, mean(misses) * (len(lefts) > 2), float(weights[0].sum() ** -0.5)
