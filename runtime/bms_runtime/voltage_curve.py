"""The whole voltage curve of a discharge, from its first 400 s and the planned load."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.eod import dynaformer_inputs as curve
from bms_runtime.eod.inputs import LOAD_STRIDE
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.simulate import charge_grid, simulate
from bms_runtime.estimate import Band
from bms_runtime.estimator import Estimator
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import load_bundle
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.util.arrays import Array

_LEAST_SEEN_S = 340.0  # A log with a row a minute may have no later one.
_LONGEST_S = 20_000.0
_MOST_CHARGE_AH = 2.9
_RESTED_FULL_V = 4.1
_LOADED_FULL_V = (3.2, 4.3)
_POINTS = 2000
_USE_A_CELL = "For any other cell, load or start, name the cell."


@dataclass(frozen=True)
class VoltageCurve:
    """From `now_s`, the last sample used, on the log's clock. EoD counts from there; None is beyond the plan.

    The three voltages are the 10, 50 and 90 % quantiles, and each stays at the cut-off from its own end on.
    """

    now_s: float
    time_s: Array
    voltage_lo_v: Array
    voltage_v: Array
    voltage_hi_v: Array
    cutoff_v: float
    eod_lo_s: float | None
    eod_s: float | None
    eod_hi_s: float | None
    method: str | None
    status: str
    # What the paper's network reads of the cell's age, as the simulated cell that is most like it.
    mobile_charge_ah: float | None = None
    resistance_ohm: float | None = None


def predict_discharge(
    samples: Iterable[Sample],
    plan: LoadPlan,
    cell: Cell | None = None,
    *,
    cutoff_v: float | None = None,
    bundle: str | os.PathLike[str] | None = None,
) -> VoltageCurve:
    """Read `samples` up to 400 s after the load begins, and predict the rest of the discharge under `plan`.

    With no `cell` it is the Dynaformer paper's: a full 2.1 Ah 18650 of any age, with a cut-off of 3.2 V by default.
    `bundle` then names another network of that kind.
    """
    if not isinstance(plan, LoadPlan) or not isinstance(cell, Cell | None):
        raise InputError("predict_discharge takes samples, a LoadPlan and, if a cell, what load_cell returns.")
    if cell is not None:
        if cutoff_v is not None or bundle is not None:
            raise InputError("A cell brings its own cut-off and bundle. Give them to load_cell.")
        return _of_any_cell(_opening(samples, cell.profile.nominal_capacity_ah * cell.parallel)[0], plan, cell)
    networks = load_bundle(SHIPPED / "curve" if bundle is None else Path(bundle)).networks
    if "curve" not in networks:
        raise InputError(f"{bundle} has no voltage-curve network. Export a run of bms-train curve, or name the cell.")
    cutoff_v = curve.CUTOFF_V if cutoff_v is None else cutoff_v
    return _of_the_papers_cell(samples, plan, networks["curve"], cutoff_v)


def _opening(samples: Iterable[Sample], capacity_ah: float) -> tuple[list[Sample], float]:
    """The good samples up to 400 s into the first load that lasts, and when that began."""
    seen: list[Sample] = []
    start_s = None
    drawn_ah = 0.0
    for sample in samples:
        if not all(value is not None and math.isfinite(value) for value in sample[:3]):
            continue
        if seen and sample.time_s <= seen[-1].time_s:
            continue
        step_s = sample.time_s - seen[-1].time_s if seen else math.inf
        if start_s is not None and sample.time_s > start_s + curve.CONTEXT_S + 1e-3:
            if seen[-1].time_s >= start_s + _LEAST_SEEN_S:
                break
            start_s = None
        if start_s is None and sample.current_a < -REST_C_RATE * capacity_ah:
            start_s = sample.time_s - (step_s if step_s <= 60 else 0.0)
            drawn_ah = 0.0
        drawn_ah -= sample.current_a * min(step_s, 60) / 3600
        # A charger's opening blip, or a sensor's noise at rest, is no start.
        if start_s is not None and drawn_ah < REST_C_RATE * capacity_ah * (sample.time_s - start_s) / 3600:
            start_s = None
        seen.append(sample)
    if start_s is None or seen[-1].time_s < start_s + _LEAST_SEEN_S:
        found = "no load (a load is a negative current)" if start_s is None else f"{seen[-1].time_s - start_s:.0f} s"
        raise InputError(f"The first 400 s of a discharge are needed, and the log has {found}.")
    return seen, start_s


def _check_begun(plan: LoadPlan, now_s: float) -> None:
    if plan.schedule.time_s[0] > now_s:
        raise InputError(f"The plan begins after {now_s:g} s, where the prediction starts. Put it on the log's clock.")


def _curve(now_s: float, ahead_s: Array, voltage_v: Array, cutoff_v: float, band: Band, *ageing: float) -> VoltageCurve:
    """`voltage_v` has a row per quantile."""
    ends_s = np.array([math.inf if end_s is None else end_s for end_s in band.quantiles])
    kept = slice(int(np.searchsorted(ahead_s, ends_s[-1])) + 1)
    shown_v = np.where(ahead_s >= ends_s[:, None], cutoff_v, np.maximum(voltage_v, cutoff_v))
    low_v, median_v, high_v = np.sort(shown_v[:, kept], axis=0)
    return VoltageCurve(
        now_s,
        now_s + ahead_s[kept],
        low_v,
        median_v,
        high_v,
        cutoff_v,
        *band.quantiles,
        band.method,
        band.note or "ok",
        *ageing,
    )


def _of_any_cell(seen: list[Sample], plan: LoadPlan, cell: Cell) -> VoltageCurve:
    estimator = Estimator(cell)
    estimate = [estimator.step(sample) for sample in seen][-1]
    if estimate.soc is None:
        meaning = status.MEANINGS[estimate.status.split("; ")[0]]
        raise InputError(f"Nothing can be predicted from this log: {meaning}.")
    start = estimator.pipeline.forecast_state(cell.profile)
    now_s = start.signals.time_s
    _check_begun(plan, now_s)
    simulation = simulate(start, plan, cell.series, cell.parallel)
    assert simulation is not None and simulation.draw_per_c is not None
    band, end_charges, correction_v = forecast_end(cell, simulation)
    last_s = plan.schedule.time_s[-1] - now_s if band.high is None else band.high
    ahead_s = np.linspace(0, max(last_s, band.value or 0, 1.0), _POINTS)
    charge, c_rates = plan.schedule.by_time(
        now_s, ahead_s, charge_grid(start), start.depth, simulation.draw_per_c, start.c_rates
    )
    points = simulation.load.charge[LOAD_STRIDE::LOAD_STRIDE]
    voltage_v = [
        simulation.stretched_v(charge, c_rates, end) + np.interp(charge, points, added_v)
        for end, added_v in zip(end_charges, correction_v.T, strict=True)
    ]
    return _curve(now_s, ahead_s, np.array(voltage_v) * cell.series, cell.profile.cutoff_v * cell.series, band)


def _of_the_papers_cell(
    samples: Iterable[Sample], plan: LoadPlan, network: OnnxNetwork, cutoff_v: float
) -> VoltageCurve:
    # A network that was fine-tuned on cells of another capacity still takes the currents of the paper's.
    size = network.card.training_ranges.get("capacity_ah", (curve.NOMINAL_AH,))[0] / curve.NOMINAL_AH
    seen, start_s = _opening(samples, size * curve.NOMINAL_AH)
    time_s, voltage_v, current_a = (np.array([sample[:3] for sample in seen], dtype=float) / (1, 1, size)).T
    now_s = float(time_s[-1])
    points = network.input_shapes["context"][0]
    since = time_s >= start_s
    step_s = curve.CONTEXT_S / points
    _check_begun(plan, now_s)
    _check_range(network, "cutoff_v", cutoff_v, "A cut-off of {:g} V")
    rested = since.argmax() if current_a[since.argmax()] > -REST_C_RATE * curve.NOMINAL_AH else None
    if not _LOADED_FULL_V[0] < np.median(voltage_v[since]) < _LOADED_FULL_V[1] or (
        rested is not None and voltage_v[rested] < _RESTED_FULL_V
    ):
        raise InputError(f"The log does not start as one full 4.2 V cell does. {_USE_A_CELL}")
    context_v, seen_a = curve.resampled(time_s[since] - start_s, voltage_v[since], -current_a[since], step_s, points)
    edges_s = start_s + step_s * np.arange(points, _LONGEST_S / step_s)
    draw = plan.schedule.mean_draws(np.maximum(edges_s, now_s)) / size
    is_power = plan.schedule.is_power
    cell_v = np.full(len(draw), 3.6)
    for _ in range(4 if is_power else 1):  # The current that a power draws depends on the voltage.
        load_a = np.concatenate([seen_a, draw / cell_v if is_power else draw])
        load_a = load_a[: int((np.maximum.accumulate(load_a.cumsum()) * step_s / 3600 < _MOST_CHARGE_AH).sum())]
        # The network knows no rests, so a plan ends with its last load.
        load_a = load_a[: max(int(np.flatnonzero(load_a > 0)[-1]) + 1, points)]
        quantiles_v, ageing = network.outputs(curve.curve_inputs(context_v, load_a))
        cell_v[: len(load_a) - points] = np.maximum(quantiles_v[points : len(load_a), 1], cutoff_v)
    quantiles_v = quantiles_v[: len(load_a)].astype(float).T
    ends_s = [curve.end_s(row_v, step_s, cutoff_v) for row_v in quantiles_v]
    used_a = load_a[1 : len(load_a) - 1 if ends_s[1] is None else int(ends_s[1] / step_s) + 2]
    for load in (used_a.max(), np.quantile(used_a, 0.02)):
        _check_range(network, "load_a", load, "A load of {:.2f} A", size)
    low, value, high = (None if end_s is None else max(start_s + end_s - now_s, 0.0) for end_s in ends_s)
    band = Band(low, value, high, "first_400_s+plan", status.PLAN_ENDS_FIRST if high is None else None)
    ahead_s = start_s + step_s * np.arange(points, len(load_a) + 1) - now_s
    return _curve(now_s, ahead_s, quantiles_v[:, points - 1 :], cutoff_v, band, *(ageing * (size, 1 / size)).tolist())


def _check_range(network: OnnxNetwork, name: str, value: float, wording: str, size: float = 1.0) -> None:
    value, low, high = size * np.array([value, *network.card.training_ranges[name]])
    if not low <= value <= high:
        raise InputError(f"{wording.format(value)} is outside this network's {low:g} to {high:g}. {_USE_A_CELL}")
