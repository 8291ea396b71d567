"""Inputs of the live end-of-discharge network.

The corrected circuit and the earlier discharges each suggest an end. The network blends the suggestions and gives a
band. Released bundles were trained on just these inputs, so the constants here belong to the bundle format.
"""

import math
from functools import reduce
from statistics import median

import numpy as np
from msgspec.structs import astuple

from bms_runtime.cell.chemistry import one_hot
from bms_runtime.eod import gaussian_process
from bms_runtime.eod.discharge_log import C_RATE, PAUSE_S, mean_c_rate
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.load_forecast import steady
from bms_runtime.eod.simulate import ERRORS_V, EXACT, LEAST_C_RATE, MARGIN, POINTS, Simulation, ends, plain_circuit_v
from bms_runtime.soc.kalman import CAPACITY, DIFFUSION, LOAD_ERROR, REST_ERROR, SOC, TILT
from bms_runtime.soc.live import CONTEXT_S
from bms_runtime.util.arrays import Array, deviation, mean
from bms_runtime.util.elementwise import within

CONTEXT_POINTS = 24
CONTEXT_FEATURES = 4
LOAD_STRIDE = 3
LOAD_POINTS = POINTS // LOAD_STRIDE
LOAD_FEATURES = 5
_CELL_FEATURES = 24
_LOAD_FEATURES = 4
_PATTERN_FEATURES = 12
STATE_FEATURES = _CELL_FEATURES + _LOAD_FEATURES + _PATTERN_FEATURES + gaussian_process.FEATURES
# Places in `state`.
HAS_PAST_END = STATE_FEATURES - gaussian_process.FEATURES + gaussian_process.KNOWN
DYNAMIC = _CELL_FEATURES + 3  # Positive for a dynamic load.
# Places in `ends`.
CIRCUIT_END = EXACT
FIRST_PAST_END = len(ERRORS_V) + 7
ENDS = FIRST_PAST_END + gaussian_process.ENDS
INPUT_SHAPES = {
    "context": (CONTEXT_POINTS, CONTEXT_FEATURES),
    "state": (STATE_FEATURES,),
    "ends": (ENDS,),
    "load": (LOAD_POINTS, LOAD_FEATURES),
}
NETWORKS = {"eod": lambda shapes: shapes == INPUT_SHAPES}
_CONTEXT_AGO_S = np.linspace(CONTEXT_S, 0, CONTEXT_POINTS)


def eod_inputs(simulation: Simulation) -> dict[str, Array]:
    start = simulation.start
    load = simulation.load
    used = simulation.used
    scenarios = len(simulation.voltage_v)
    plain_v = plain_circuit_v(start, load)
    c_rates = np.maximum(load.c_rates.sum(axis=1) / scenarios, LEAST_C_RATE)
    peak_c_rate = max(c_rates[0, max(used - 6, 1) : used].tolist())
    past = gaussian_process.past_ends(start, simulation.mean_c_rate, peak_c_rate)
    suggested = np.array(
        [
            *map(median, simulation.ends),
            simulation.ends[EXACT][scenarios // 6],
            simulation.ends[EXACT][-1 - scenarios // 6],
            median(ends(load, load, plain_v, np.array([start.profile.cutoff_v]))[0].tolist()),
            *_other_loads(simulation),
            *past.ends.tolist(),
        ]
    )
    load_features = [
        float(simulation.load_known),
        math.log(simulation.mean_c_rate),
        math.asinh(4 * math.log(peak_c_rate / simulation.mean_c_rate)),
        math.log(deviation(load.c_rates[0, :, 1:used]) / simulation.mean_c_rate + 0.01) / 2 + 1.5,
    ]
    arrays = {
        "context": _context(start),
        "state": np.array([*_cell(simulation), *load_features, *_pattern(simulation), *past.features]),
        "ends": np.where(np.isnan(suggested), 0.0, simulation.encode(suggested)),
        "load": _future(simulation, c_rates, plain_v),
    }
    return {name: within(values, -6.0, 6.0).astype(np.float32, order="C") for name, values in arrays.items()}


def load_conditions(simulation: Simulation) -> dict[str, float]:
    """What the network's training ranges are stated in."""
    return {
        "temperature_c": simulation.start.signals.cell_c,
        "mean_c_rate": simulation.mean_c_rate,
        "cutoff_v": simulation.start.profile.cutoff_v,
    }


def _context(start: ForecastState) -> Array:
    """The last few minutes, with a column that marks the times that were seen."""
    flat = [value for residual in start.residuals for value in astuple(residual)]
    elapsed_s, voltage_v, c_rate, error_v = np.array(flat).reshape(-1, 4).T
    wanted_s = start.signals.elapsed_s - _CONTEXT_AGO_S
    past = [(voltage_v - start.profile.cutoff_v) * 2 - 1.5, np.arcsinh(c_rate), np.arcsinh(error_v / 0.02) / 2]
    seen = wanted_s >= elapsed_s[0]
    seen[-1] = True
    return np.array([np.interp(wanted_s, elapsed_s, values) * seen for values in past] + [seen]).T


def _future(simulation: Simulation, c_rates: Array, plain_v: Array) -> Array:
    """The load and the voltage ahead, a row per stride."""
    scenarios = len(simulation.voltage_v)
    points = slice(LOAD_STRIDE, None, LOAD_STRIDE)
    lowest_v = _by_stride(np.minimum, simulation.voltage_v).sum(axis=0) / scenarios
    columns = [
        np.arcsinh(_by_stride(np.add, c_rates[2]) / LOAD_STRIDE),
        np.arcsinh(_by_stride(np.maximum, c_rates[0])),
        np.arcsinh((lowest_v - simulation.start.profile.cutoff_v) * 8) / 2,
        np.arcsinh((plain_v - simulation.voltage_v)[:, points].sum(axis=0) * (30 / scenarios)) / 2,
        (simulation.load.charge[points] - simulation.end_charge) * (2 / simulation.start.capacity),
    ]
    return np.array(columns).T


def _by_stride(combine: np.ufunc, values: Array) -> Array:
    """Combine over each stride of points after the first."""
    return reduce(combine, [values[..., first::LOAD_STRIDE] for first in range(1, LOAD_STRIDE + 1)])


def _other_loads(simulation: Simulation) -> list[float]:
    """The ends if the load keeps its present level, its recent mean, its mean so far, or its power."""
    if simulation.load_known:
        return [math.nan] * 4
    start = simulation.start
    cutoff_v = start.profile.cutoff_v
    load = start.signals.load
    level = start.log.level
    blocks = start.now.blocks
    level_c_rate = max(level.c_rate, load.mean_c_rate / 5) if level.held_s > 20 else load.recent_c_rate
    recent = (load.mean_c_rate, load.peak_c_rate)
    overall = (mean_c_rate(blocks), blocks[:, C_RATE].max()) if len(blocks) else recent
    mean_c_rates, peak_c_rates = np.maximum([(level_c_rate, level_c_rate), recent, overall], LEAST_C_RATE).T
    others = steady(simulation.load.charge, mean_c_rates, peak_c_rates, start.c_rates)
    found = ends(simulation.load, others, simulation.path.voltage_v(others.c_rates), np.array([cutoff_v]))
    so_far_v = simulation.pattern.mean_v if simulation.pattern else start.signals.voltage_v
    sag = mean(np.maximum(simulation.voltage_v[:, 1 : simulation.used], cutoff_v)) / so_far_v
    return [*found[0].tolist(), simulation.end_charge * sag]


def _cell(simulation: Simulation) -> list[float]:
    start = simulation.start
    profile = start.profile
    ekf = start.ekf
    chemistry = one_hot(profile.chemistry)
    return [
        3 * start.soc - 1.5,
        math.log(ekf.sigma(SOC)) + 4.5,
        3 * math.log(start.capacity),
        math.log(ekf.sigma(CAPACITY)) + 3.5,
        math.log(ekf.resistance_scale() * profile.circuit.pulse_v_per_c) + 2.3,
        ekf.mean[DIFFUSION],
        ekf.mean[TILT] / 0.05,
        ekf.mean[REST_ERROR] / 2,
        ekf.mean[LOAD_ERROR] / 2,
        (start.signals.cell_c - 20) / 15,
        float(start.signals.temperature_c is None),
        float(profile.fitted),
        float(chemistry["lfp"]),
        float(chemistry["nca"]),
        float(start.network_leads),
        3 * (profile.cutoff_v - 2.8),
        math.log(simulation.end_charge / start.capacity + MARGIN) + 1,
        math.asinh(10 * (start.soc - simulation.end_charge / start.capacity)) - 1,
        3 * start.drawn - 1,
        math.asinh(30 * start.now.start_depth) - 1,
        math.asinh(8 * (start.signals.voltage_v - profile.cutoff_v)) - 2,
        math.log(simulation.residual.misfit_v + 5e-4) + 5,
        math.asinh(50 * simulation.residual.knee_soc),
        math.log(1 + sum(len(one.blocks) for one in start.earlier)) / 3,
    ]


def _pattern(simulation: Simulation) -> list[float]:
    """How far to trust the recent load, unless it is known."""
    pattern = simulation.pattern
    if simulation.load_known or pattern is None:
        return [0.0] * _PATTERN_FEATURES
    start = simulation.start
    load = start.signals.load
    level = start.log.level
    return [
        math.log(load.active_s + 30) - 6.5,
        math.asinh(8 * (load.recent_c_rate / simulation.mean_c_rate - 1)),
        math.asinh(20 * load.swing_c_rate / simulation.mean_c_rate),
        math.asinh(2 * (start.c_rates[0] / simulation.mean_c_rate - 1)),
        math.log(level.held_s + 5) / 2 - 2,
        math.log(level.changes + 1) / 2 - 1,
        math.log((load.active_s + 5) / (level.changes + 1)) / 2 - 2,
        float(level.changes == 0),
        start.power_like,
        math.log(len(pattern.blocks)) / 2,
        pattern.borrowed / len(pattern.blocks),
        math.log(1 + np.count_nonzero(start.now.blocks[:, PAUSE_S])),
    ]
