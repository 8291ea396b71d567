"""How this discharge compares with the last ones that reached the cut-off, and the ends that follow from that."""

import math
from typing import NamedTuple

import numpy as np

from bms_runtime.arrays import Array
from bms_runtime.features.eod.situation import Situation
from bms_runtime.load import lags_of
from bms_runtime.tracking.trace import CHARGE, DRAWN, RATE_C, RATES_C, SPAN_S, TEMPERATURE_C, VOLTAGE_V, Pass

ENDS, FEATURES = 6, 41
_COMPARED_AT = np.array([0.15, 0.4, 0.65, 0.85, 1.0])  # Shares of the way so far.


class Precedent(NamedTuple):
    """`ends` are charges from now, and NaN where there is nothing to go by."""

    ends: Array
    features: list[float]


class _Comparison(NamedTuple):
    gaps_v: Array  # This discharge's voltage less that one's, along the way.
    shift: float  # How much later this one has come to its present voltage.
    slope_v: float


def precedent(at: Situation, mean_c: float, peak_c: float) -> Precedent:
    """The rates are those ahead."""
    ended = at.ended
    if not ended:
        return Precedent(np.full(ENDS, np.nan), [0.0] * FEATURES)
    last, now = ended[0], at.now
    assert last.end is not None
    lefts = np.array([one.end[DRAWN] - at.reached(one) for one in ended if one.end])
    left, whole = float(lefts[0]), max(last.end[DRAWN], 0.02)
    own = _unloaded(at, np.vstack([now.blocks, [0, 0, 0, at.drawn, at.tracker.gate.voltage_v, 0, *at.rates_c]]))
    first, second = _compare(at, own, last), _compare(at, own, ended[min(1, len(ended) - 1)])
    refilled = min(now.refill, last.refill) > 0.3 * whole
    gained = now.refill - last.refill if refilled else 0.0
    stretch = first.shift * whole / max(whole - left, 0.3 * whole)
    ends = [left, np.median(lefts[:5]), left + first.shift, left + stretch, lefts[:2][-1] + second.shift]
    steps = np.r_[np.diff(lefts[:5]) / whole, np.zeros(4)][:4]
    blocks = last.blocks if len(last.blocks) else np.array([last.end])
    then_c = blocks[:, CHARGE].sum() * 3600 / max(blocks[:, SPAN_S].sum(), 1e-3)
    warmer_k = at.tracker.cell_c - np.interp(at.reached(last), blocks[:, DRAWN], blocks[:, TEMPERATURE_C])
    fine = [
        *(first.gaps_v / 0.003),
        *(second.gaps_v[1::3] / 0.003),
        *(np.diff(first.gaps_v)[1:] / 0.002),
        *(steps / 0.003),
        first.shift / whole / 0.003,
        (now.start_v - last.start_v) / 0.003,
        (now.start_depth - last.start_depth) / 0.005,
        gained / whole / 0.003,
        refilled * (now.refill / whole - 1) / 0.005,
        refilled * (last.refill / whole - 1) / 0.005,
        math.log(mean_c / max(then_c, 1e-4)) / 0.03,
        math.log(peak_c / max(last.end[RATE_C], 1e-4)) / 0.05,
        warmer_k / 0.5,
        (now.start_c - last.start_c) / 0.5,
        math.log((now.idle_s + 600) / (last.idle_s + 600)) / 0.2,
    ]
    plain = [
        1.0,
        min(len(ended), 5) / 2.5 - 1,
        float(last is at.earlier[0]),
        float(len(last.blocks) > 0),
        float(refilled),
        min(max(left / whole, -0.3), 1.2) * 3 - 1.5,
        math.log(whole / at.capacity),
        math.log(float(np.abs(np.diff(lefts)).mean()) / whole + 5e-4) / 2 + 2.5 if len(lefts) > 1 else 0.0,
        math.log(first.slope_v + 0.05),
        math.log(now.idle_s + 600) / 2 - 4.5,
        math.log(last.idle_s + 600) / 2 - 4.5,
        math.log(blocks[:, RATE_C].std() / max(then_c, 1e-4) + 0.01) / 2 + 1.5,
        math.asinh(at.drawn / whole * 10) - 2,
        min(last.start_depth, 0.5) * 5,
        (last.end[TEMPERATURE_C] - last.start_c) / 10,
        float(len(ended) > 1 and len(ended[1].blocks) > 0),
    ]
    return Precedent(np.array([*ends, left + gained]), [*(np.arcsinh(fine) / 2).tolist(), *plain])


def _unloaded(at: Situation, blocks: Array) -> tuple[Array, Array]:
    """Charges, and voltages less the resistive drop, so that discharges under unlike loads can be compared."""
    over_v = at.profile.circuit.parts_v(0.5, lags_of(blocks[:, RATES_C].T)._replace(diffusion_c=0.0), at.tracker.cell_c)[1]
    return np.maximum.accumulate(blocks[:, DRAWN]), blocks[:, VOLTAGE_V] - over_v * at.tracker.charge.resistance_scale()


def _compare(at: Situation, own: tuple[Array, Array], other: Pass) -> _Comparison:
    if len(other.blocks) < 2 or not len(at.now.blocks):
        return _Comparison(np.zeros(len(_COMPARED_AT)), 0.0, 0.0)
    drawn, then_v = _unloaded(at, other.blocks)
    drawn = drawn - at.reached(other) + at.drawn
    # Under a restless load the present sample is unlike the blocks, which are each at a peak.
    charge, now_v = own if at.tracker.trace.held_s > 60 else (own[0][:-1], own[1][:-1])
    gaps_v = now_v - np.interp(charge, drawn, then_v)
    places = _COMPARED_AT[:, None] * charge[-1]
    near = np.exp(-np.abs(charge - places) / (0.006 * at.capacity + 0.1 * (charge[-1] - places))) + 1e-12
    falling_v = np.minimum.accumulate(then_v) - 1e-6 * np.arange(len(drawn))
    shifts = charge[-3:] - np.interp(-now_v[-3:], -falling_v, drawn)
    slope_v = -np.diff(np.interp(charge[-1] + np.array([-0.02, 0.02]), drawn, falling_v))[0] / 0.04
    return _Comparison(near @ gaps_v / near.sum(axis=1), float(shifts.mean()), float(slope_v))
