"""The whole voltage curve of a discharge, from its first 400 s and the planned load."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.eod import dynaformer
from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V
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
_POINTS = 2000
_CAUSES_OF_NO_SOC = (*status.REJECTIONS, status.REVERSED, status.MISMATCH)


@dataclass(frozen=True)
class VoltageCurve:
    """The predicted voltage over the rest of a discharge.

    Each of the three voltages stays at the cut-off from its own end on. An end beyond the plan is None.

    Attributes:
        now_s: The time of the last sample used, on the log's clock.
        time_s: The times of the voltages, on the same clock.
        voltage_lo_v: The 10 % quantile of the voltage.
        voltage_v: Its median.
        voltage_hi_v: Its 90 % quantile.
        cutoff_v: The voltage at which the discharge ends; for a pack, the whole pack's.
        eod_lo_s: The 10 % quantile of the time from `now_s` to the end of discharge.
        eod_s: Its median.
        eod_hi_s: Its 90 % quantile.
        method: What made the prediction.
        status: "ok", or a note on the prediction.
        mobile_charge_ah: That of the simulated cell most like this one. Only the paper's network reads it.
        resistance_ohm: The resistance of that simulated cell, likewise.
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

    Args:
        samples: A log in order of time, such as `read_log` gives. Samples that are not finite or in order are skipped.
        plan: The load ahead, on the log's clock. It must have begun by the last sample used.
        cell: From `load_cell`. With none it is the Dynaformer paper's: a full 2.1 Ah 18650 of any age.
        cutoff_v: For the paper's cell, the voltage at the end of discharge. The default is 3.2 V.
        bundle: For the paper's cell, a folder with another voltage-curve network.

    Returns:
        The voltage and the time to the end of discharge, each with its band.

    Raises:
        InputError: The log lacks the first 400 s of a load or does not fit the cell, the plan begins too late,
            `cell` is given with `cutoff_v` or `bundle`, the bundle is damaged or has no such network, or the load or
            the cut-off is outside that network's range.
    """
    if not isinstance(plan, LoadPlan) or not isinstance(cell, Cell | None):
        raise InputError("predict_discharge takes samples, a LoadPlan and, if a cell, what load_cell returns.")
    if cell is not None:
        if cutoff_v is not None or bundle is not None:
            raise InputError("A cell brings its own cut-off and bundle. Give them to load_cell.")
        return _of_any_cell(_opening(samples, cell.pack_capacity_ah)[0], plan, cell)
    networks = load_bundle(SHIPPED / "curve" if bundle is None else Path(bundle)).networks
    if "curve" not in networks:
        raise InputError(f"{bundle} has no voltage-curve network. Export a run of bms-train curve, or name the cell.")
    cutoff_v = CUTOFF_V if cutoff_v is None else cutoff_v
    return _of_the_papers_cell(samples, plan, networks["curve"], cutoff_v)


def _of_any_cell(seen: list[Sample], plan: LoadPlan, cell: Cell) -> VoltageCurve:
    """Run an estimator over the opening, and simulate its circuit under the plan."""
    estimator = Estimator(cell)
    estimate = [estimator.step(sample) for sample in seen][-1]
    if estimate.soc is None:
        codes = estimate.status.split("; ")
        cause = next((code for code in codes if code in _CAUSES_OF_NO_SOC), codes[0])
        raise InputError(f"Nothing can be predicted from this log: {status.MEANINGS[cause]}.")
    start = estimator.pipeline.forecast_state(estimator.cell.profile)
    now_s = start.signals.time_s
    _check_begun(plan, now_s)
    simulation = simulate(start, plan, cell.series, cell.parallel)
    assert simulation is not None and simulation.draw_per_c is not None
    band, end_charges, correction_v = forecast_end(replace(cell, reserve_soc=0.0), simulation)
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
    seen, start_s = _opening(samples, dynaformer.capacity_ah(network))
    now_s = float(seen[-1].time_s)
    _check_begun(plan, now_s)
    ahead_s, voltage_v, band, ageing = dynaformer.predict(network, seen, start_s, plan, cutoff_v)
    return _curve(now_s, ahead_s, voltage_v, cutoff_v, band, *ageing)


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
        if start_s is not None and sample.time_s > start_s + CONTEXT_S + 1e-3:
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
    """Cut each quantile's voltage, a row of `voltage_v`, off at its own end."""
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
