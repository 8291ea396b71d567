"""The arrays that the live end-of-discharge network takes."""

import math
from functools import reduce
from itertools import chain
from statistics import median

import numpy as np

from bms_runtime.arrays import Array, deviation, mean
from bms_runtime.elementwise import within
from bms_runtime.features.eod import precedent
from bms_runtime.features.eod.pattern import steady
from bms_runtime.features.eod.roll import ERRORS_V, EXACT, LEAST_C, MARGIN, POINTS, RollForward, ends, plain_circuit_v
from bms_runtime.tracking.kalman import CAPACITY, DIFFUSION, LOAD_ERROR, REST_ERROR, SOC, TILT
from bms_runtime.tracking.trace import CHARGE, PAUSE_S, RATE_C, SPAN_S
from bms_runtime.tracking.tracker import CONTEXT_S

CONTEXT_POINTS, CONTEXT_FEATURES = 24, 4
LOAD_STRIDE = 3
LOAD_POINTS, LOAD_FEATURES = POINTS // LOAD_STRIDE, 5
_CELL_FEATURES, _LOAD_FEATURES, _PATTERN_FEATURES = 24, 4, 12
STATE_FEATURES = _CELL_FEATURES + _LOAD_FEATURES + _PATTERN_FEATURES + precedent.FEATURES
# Places in `state`: of a flag, and of a feature that is positive for a restless load. Then places in `ends`.
HAS_PRECEDENT, RESTLESS = STATE_FEATURES - precedent.FEATURES + precedent.KNOWN, _CELL_FEATURES + 3
CIRCUIT_END, FIRST_PRECEDENT = EXACT, len(ERRORS_V) + 7
ENDS = FIRST_PRECEDENT + precedent.ENDS
INPUT_SHAPES = {
    "context": (CONTEXT_POINTS, CONTEXT_FEATURES),
    "state": (STATE_FEATURES,),
    "ends": (ENDS,),
    "load": (LOAD_POINTS, LOAD_FEATURES),
}
_CONTEXT_AGO_S = np.linspace(CONTEXT_S, 0, CONTEXT_POINTS)


def eod_inputs(ahead: RollForward) -> dict[str, Array]:
    at, load = ahead.at, ahead.load
    cutoff_v, plain_v = at.profile.cutoff_v, plain_circuit_v(at, load)
    used, mean_c, courses = ahead.used, ahead.mean_c, len(ahead.voltage_v)
    rates_c = np.maximum(load.rates_c.sum(axis=1) / courses, LEAST_C)
    peak_c = max(rates_c[0, max(used - 6, 1) : used].tolist())
    earlier = precedent.precedent(at, mean_c, peak_c)

    spread = ahead.ends[EXACT][courses // 6], ahead.ends[EXACT][-1 - courses // 6]
    plain = median(ends(load, load, plain_v, np.array([cutoff_v]))[0].tolist())
    suggested = np.array([*map(median, ahead.ends), *spread, plain, *_other_loads(ahead), *earlier.ends])
    of_load = [float(ahead.load_known), math.log(mean_c), math.asinh(4 * math.log(peak_c / mean_c))]
    of_load.append(math.log(deviation(load.rates_c[0, :, 1:used]) / mean_c + 0.01) / 2 + 1.5)
    state = [*_cell(ahead), *of_load, *_pattern(ahead, mean_c), *earlier.features]
    future = [
        np.arcsinh(_by_stride(np.add, rates_c[2]) / LOAD_STRIDE),
        np.arcsinh(_by_stride(np.maximum, rates_c[0])),
        np.arcsinh((_by_stride(np.minimum, ahead.voltage_v).sum(axis=0) / courses - cutoff_v) * 8) / 2,
        np.arcsinh((plain_v - ahead.voltage_v)[:, LOAD_STRIDE::LOAD_STRIDE].sum(axis=0) * (30 / courses)) / 2,
        (load.charge[LOAD_STRIDE::LOAD_STRIDE] - ahead.end_charge) * (2 / at.capacity),
    ]
    arrays = {
        "context": _context(ahead),
        "state": np.array(state),
        "ends": np.where(np.isnan(suggested), 0.0, ahead.encode(suggested)),
        "load": np.array(future).T,
    }
    return {name: within(values, -6.0, 6.0).astype(np.float32, order="C") for name, values in arrays.items()}


def _by_stride(combine: np.ufunc, values: Array) -> Array:
    """Over each stride of points after the first."""
    return reduce(combine, [values[..., first::LOAD_STRIDE] for first in range(1, LOAD_STRIDE + 1)])


def load_conditions(ahead: RollForward) -> dict[str, float]:
    """What the network's training ranges are stated in."""
    at = ahead.at
    return {"temperature_c": at.tracker.cell_c, "mean_rate_c": ahead.mean_c, "cutoff_v": at.profile.cutoff_v}


def _context(ahead: RollForward) -> Array:
    tracker = ahead.at.tracker
    elapsed_s, voltage_v, rate_c, error_v = np.fromiter(chain.from_iterable(tracker.recent), float).reshape(-1, 4).T
    at_s = tracker.elapsed_s - _CONTEXT_AGO_S
    past = [(voltage_v - ahead.at.profile.cutoff_v) * 2 - 1.5, np.arcsinh(rate_c), np.arcsinh(error_v / 0.02) / 2]
    seen = at_s >= elapsed_s[0]
    seen[-1] = True
    return np.array([np.interp(at_s, elapsed_s, values) * seen for values in past] + [seen]).T


def _other_loads(ahead: RollForward) -> list[float]:
    """The ends if the load keeps its present level, its recent mean, its mean so far, or its power."""
    at, load = ahead.at, ahead.load
    usage, blocks = at.tracker.usage, at.now.blocks
    if ahead.load_known:
        return [math.nan] * 4
    level_c = max(at.tracker.trace.level_c, usage.mean_c / 5) if at.tracker.trace.held_s > 20 else usage.lately_c
    overall_c = (usage.mean_c, usage.peak_c)
    if len(blocks):
        overall_c = blocks[:, CHARGE].sum() * 3600 / max(blocks[:, SPAN_S].sum(), 1e-3), blocks[:, RATE_C].max()
    means_c, peaks_c = np.maximum([(level_c, level_c), (usage.mean_c, usage.peak_c), overall_c], LEAST_C).T
    others = steady(load.charge, means_c, peaks_c, at.rates_c)
    voltage_v = ahead.way.voltage_v(others.rates_c)
    sag = mean(np.maximum(ahead.voltage_v[:, 1 : ahead.used], at.profile.cutoff_v)) / (
        ahead.pattern.mean_v if ahead.pattern else at.tracker.gate.voltage_v
    )
    return [*ends(load, others, voltage_v, np.array([at.profile.cutoff_v]))[0].tolist(), ahead.end_charge * sag]


def _cell(ahead: RollForward) -> list[float]:
    at, tracker = ahead.at, ahead.at.tracker
    profile, state = at.profile, tracker.charge
    return [
        3 * at.soc - 1.5,
        math.log(state.sigma(SOC)) + 4.5,
        3 * math.log(at.capacity),
        math.log(state.sigma(CAPACITY)) + 3.5,
        math.log(state.resistance_scale() * profile.circuit.pulse_v_per_c) + 2.3,
        state.mean[DIFFUSION],
        state.mean[TILT] / 0.05,
        state.mean[REST_ERROR] / 2,
        state.mean[LOAD_ERROR] / 2,
        (tracker.cell_c - 20) / 15,
        float(tracker.temperature_c is None),
        float(profile.fitted),
        float(profile.chemistry == "lfp"),
        float(profile.chemistry == "nca"),
        float(state.network_leads),
        3 * (profile.cutoff_v - 2.8),
        math.log(ahead.end_charge / at.capacity + MARGIN) + 1,
        math.asinh(10 * (at.soc - ahead.end_charge / at.capacity)) - 1,
        3 * at.drawn - 1,
        math.asinh(30 * at.now.start_depth) - 1,
        math.asinh(8 * (tracker.gate.voltage_v - profile.cutoff_v)) - 2,
        math.log(ahead.circuit.misfit_v + 5e-4) + 5,
        math.asinh(50 * ahead.circuit.knee_soc),
        math.log(1 + sum(len(one.blocks) for one in at.earlier)) / 3,
    ]


def _pattern(ahead: RollForward, mean_c: float) -> list[float]:
    """How far to trust the recent load, unless it is known."""
    at, pattern = ahead.at, ahead.pattern
    usage, trace, blocks = at.tracker.usage, at.tracker.trace, at.now.blocks
    if ahead.load_known or pattern is None:
        return [0.0] * _PATTERN_FEATURES
    return [
        math.log(usage.active_s + 30) - 6.5,
        math.asinh(8 * (usage.lately_c / mean_c - 1)),
        math.asinh(20 * usage.swing_c / mean_c),
        math.asinh(2 * (at.rates_c[0] / mean_c - 1)),
        math.log(trace.held_s + 5) / 2 - 2,
        math.log(trace.changes + 1) / 2 - 1,
        math.log((usage.active_s + 5) / (trace.changes + 1)) / 2 - 2,
        float(trace.changes == 0),
        at.power_like,
        math.log(len(pattern.blocks)) / 2,
        pattern.borrowed / len(pattern.blocks),
        math.log(1 + np.count_nonzero(blocks[:, PAUSE_S])),
    ]
