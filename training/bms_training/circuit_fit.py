"""Fitting the equivalent circuit to runs with a known state of charge."""

from dataclasses import replace

import numpy as np
from msgspec.structs import astuple
from scipy.optimize import least_squares

from bms_runtime.cell.ecm import ROOM_C, SOC_POINTS, Circuit, EcmState, ocv_table_v
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run

_POINTS = 40_000
_OCV_KNOTS = np.array([0, 0.03, 0.06, *np.arange(0.1, 0.95, 0.1), 0.96, 1])
_LEAST_SLOPE_V = 0.02
# Typical values in `Circuit`'s field order. The fit is pulled gently towards them, which settles what
# the data cannot, such as activation energies from tests at one temperature.
_TYPICAL = np.array([0.06, 0.02, 0.03, 0.03, 2500, 3500, 2500, 3000, 0.3, 0.008])
# Resistance over SoC: the height and width of its rise towards empty, and the height of that towards full.
_TYPICAL_SHAPE = np.array([1.5, 0.1, 0.1])


def fit_circuit(runs: list[Run], slow_discharge: Run, nominal_capacity_ah: float) -> Circuit:
    """`slow_discharge` gives the open-circuit curve its fine shape; all runs then correct it."""
    return _fit(runs, [], slow_discharge, nominal_capacity_ah)[0]


def place_runs(fixed: list[Run], loose: list[Run], slow_discharge: Run, nominal_capacity_ah: float) -> list[Run]:
    """The `loose` runs, each moved along the SoC axis to where one circuit fits all the runs best."""
    shifts = _fit(fixed, loose, slow_discharge, nominal_capacity_ah)[1]
    return [replace(run, soc=run.soc + shift) for run, shift in zip(loose, shifts, strict=True)]


def best_start_soc(run: Run, circuit: Circuit, nominal_capacity_ah: float) -> float:
    """For a run whose `soc` counts from 0 at its start. The circuit's resistance may be off by any factor."""
    lifted = replace(run, soc=run.soc - run.soc.min())
    soc, temperature_c, voltage_v, *ecm_state = _points(lifted, nominal_capacity_ah, 2000, np.random.default_rng(0)).T
    shifts = np.arange(-0.02, 1.03 - min(lifted.soc.max(), 1), 0.005)
    open_v, over_v = circuit.parts_v(soc + shifts[:, None], EcmState(*ecm_state), temperature_c)
    ratio = ((voltage_v - open_v) * over_v).sum(axis=1) / (over_v**2).sum(axis=1)
    error_v = np.abs(open_v + ratio.clip(0.1, 10)[:, None] * over_v - voltage_v).mean(axis=1)
    return float(shifts[error_v.argmin()] + lifted.soc[0])


def _fit(fixed: list[Run], loose: list[Run], slow_discharge: Run, nominal_capacity_ah: float) -> tuple[Circuit, Array]:
    rng, runs = np.random.default_rng(0), loose + fixed
    tables = [_points(run, nominal_capacity_ah, _POINTS // len(runs), rng) for run in runs]
    table, sources = np.concatenate(tables), np.repeat(np.arange(len(runs)), [len(table) for table in tables])
    soc, temperature_c, voltage_v, *lag_columns = table.T
    ecm_state = EcmState(*lag_columns)
    loaded = slow_discharge.take(slow_discharge.current_a < 0.5 * np.median(slow_discharge.current_a))
    inner = SOC_POINTS[1:-1]
    # Stretched to span the whole axis: a discharge under load ends short of 0.
    start_v = np.interp(np.interp(inner, (0, 1), loaded.soc[[-1, 0]]), loaded.soc[::-1], loaded.voltage_v[::-1])
    rise_v = np.maximum(np.diff(start_v), _LEAST_SLOPE_V * np.diff(inner))

    def build(x: Array) -> Circuit:
        logs, shape_logs, shift_v, slope_logs = np.split(x, np.cumsum([len(_TYPICAL), len(_TYPICAL_SHAPE), 1]))
        # Scaling the slopes, not shifting the points, keeps the curve rising: a flat would blind the filter.
        ocv_v = np.cumsum([0, *(rise_v * np.exp(np.interp(inner[1:], _OCV_KNOTS, slope_logs)))])
        ocv_v += np.interp(0.5, inner, start_v - ocv_v) + 0.3 * shift_v
        empty, width, full = _TYPICAL_SHAPE * np.exp(shape_logs)
        level = SOC_POINTS.clip(0, 1)
        shape = 1 + empty * np.exp(-level / width) + full * level**4
        return Circuit(
            SOC_POINTS,
            ocv_table_v(inner, ocv_v),
            shape / np.interp(0.5, SOC_POINTS, shape),
            *(_TYPICAL * np.exp(logs)).tolist(),
        )

    def shifted(shifts: Array) -> Array:
        return soc + np.r_[shifts, np.zeros(len(fixed))][sources]

    def residuals(unknowns: Array) -> Array:
        shifts, x = np.split(unknowns, [len(loose)])
        error_v = build(x).voltage_v(shifted(shifts), ecm_state, temperature_c) - voltage_v
        robust_v = error_v / (1 + (error_v / 0.02) ** 2) ** 0.25  # The knee would otherwise rule the fit.
        return np.concatenate([robust_v, 0.25 * unknowns, 0.25 * np.diff(x[-len(_OCV_KNOTS) :])])

    start = np.zeros(len(loose) + len(_TYPICAL) + len(_TYPICAL_SHAPE) + 1 + len(_OCV_KNOTS))
    shifts, x = np.split(least_squares(residuals, start, x_scale="jac", max_nfev=40, ftol=1e-5).x, [len(loose)])
    circuit = build(x)
    open_v, over_v = circuit.parts_v(shifted(shifts), ecm_state, temperature_c)
    error_v = np.abs(open_v + over_v - voltage_v)
    light = np.abs(over_v) <= np.median(np.abs(over_v))
    rest_v, share = np.quantile(error_v[light], 0.68), np.quantile(error_v[~light] / np.abs(over_v[~light]), 0.68)
    return replace(circuit, error_v=float(rest_v), error_share=float(share)), shifts


def _points(run: Run, nominal_capacity_ah: float, count: int, rng: np.random.Generator) -> Array:
    """Rows of SoC, temperature, voltage and lags."""
    ecm_state, rows = EcmState(hysteresis=2 * float(run.soc[0]) - 1), []
    for c_rate, dt_s in zip(
        (run.current_a / nominal_capacity_ah).tolist(),
        np.diff(run.time_s, prepend=run.time_s[0]).tolist(),
        strict=True,
    ):
        ecm_state = ecm_state.after(c_rate, dt_s)
        rows.append(astuple(ecm_state))
    table = np.column_stack([run.soc, np.nan_to_num(run.temperature_c, nan=ROOM_C), run.voltage_v, rows])
    return rng.permutation(table[(run.soc >= 0) & (run.soc <= 1)])[:count]
