"""The rest of a discharge of the Dynaformer paper's cell, from the voltage-curve network alone."""

from typing import NamedTuple

import numpy as np

from bms_bridge import InputError, Sample
from bms_runtime import status
from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, NOMINAL_AH, curve_inputs, end_s, resampled
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.estimate import Band
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.signals.tuning import REST_C_RATE
from bms_runtime.util.arrays import Array

_LONGEST_S = 20_000.0
_MOST_CHARGE_AH = 2.9
_RESTED_FULL_V = 4.1
_LOADED_FULL_V = (3.2, 4.3)
_USE_A_CELL = "For any other cell, load or start, name the cell."


class Prediction(NamedTuple):
    """What the network says. Times count from the last sample."""

    ahead_s: Array
    voltage_v: Array  # A row per quantile.
    eod_s: Band
    ageing: list[float]  # The mobile charge in Ah and the resistance in ohms of the most similar simulated cell.


def capacity_ah(network: OnnxNetwork) -> float:
    """The nominal capacity of the cells that the network knows."""
    return _size(network) * NOMINAL_AH


def predict(network: OnnxNetwork, seen: list[Sample], start_s: float, plan: LoadPlan, cutoff_v: float) -> Prediction:
    """Predict from the samples `seen`, whose load began at `start_s`."""
    size = _size(network)
    time_s, voltage_v, current_a = (np.array([sample[:3] for sample in seen], dtype=float) / (1, 1, size)).T
    now_s = float(time_s[-1])
    points = network.input_shapes["context"][0]
    step_s = CONTEXT_S / points
    since = time_s >= start_s
    _check_range(network, "cutoff_v", cutoff_v, "A cut-off of {:g} V")
    _check_full(voltage_v[since], current_a[since])
    context_v, seen_a = resampled(time_s[since] - start_s, voltage_v[since], -current_a[since], step_s, points)
    edges_s = start_s + step_s * np.arange(points, _LONGEST_S / step_s)
    draw = plan.schedule.mean_draws(np.maximum(edges_s, now_s)) / size
    is_power = plan.schedule.is_power
    cell_v = np.full(len(draw), 3.6)
    for _ in range(4 if is_power else 1):  # The current that a power draws depends on the voltage.
        load_a = np.concatenate([seen_a, draw / cell_v if is_power else draw])
        load_a = load_a[: int((np.maximum.accumulate(load_a.cumsum()) * step_s / 3600 < _MOST_CHARGE_AH).sum())]
        # The network knows no rests, so a plan ends with its last load.
        load_a = load_a[: max(int(np.flatnonzero(load_a > 0)[-1]) + 1, points)]
        quantiles_v, ageing = network.outputs(curve_inputs(context_v, load_a))
        cell_v[: len(load_a) - points] = np.maximum(quantiles_v[points : len(load_a), 1], cutoff_v)
    quantiles_v = quantiles_v[: len(load_a)].astype(float).T
    ends_s = [end_s(row_v, step_s, cutoff_v) for row_v in quantiles_v]
    used_a = load_a[1 : len(load_a) - 1 if ends_s[1] is None else int(ends_s[1] / step_s) + 2]
    for load in (used_a.max(), np.quantile(used_a, 0.02)):
        _check_range(network, "load_a", load, "A load of {:.2f} A", size)
    low, value, high = (None if own_s is None else max(start_s + own_s - now_s, 0.0) for own_s in ends_s)
    band = Band(low, value, high, "first_400_s+plan", status.PLAN_ENDS_FIRST if high is None else None)
    ahead_s = start_s + step_s * np.arange(points, len(load_a) + 1) - now_s
    return Prediction(ahead_s, quantiles_v[:, points - 1 :], band, (ageing * (size, 1 / size)).tolist())


def _size(network: OnnxNetwork) -> float:
    """Its cells' capacity over the paper's. A fine-tuned network still takes the currents of the paper's cell."""
    return network.card.training_ranges.get("capacity_ah", (NOMINAL_AH,))[0] / NOMINAL_AH


def _check_full(voltage_v: Array, current_a: Array) -> None:
    starts_at_rest = current_a[0] > -REST_C_RATE * NOMINAL_AH
    low_at_rest = starts_at_rest and voltage_v[0] < _RESTED_FULL_V
    if low_at_rest or not _LOADED_FULL_V[0] < np.median(voltage_v) < _LOADED_FULL_V[1]:
        raise InputError(f"The log does not start as one full 4.2 V cell does. {_USE_A_CELL}")


def _check_range(network: OnnxNetwork, name: str, value: float, wording: str, size: float = 1.0) -> None:
    value, low, high = size * np.array([value, *network.card.training_ranges[name]])
    if not low <= value <= high:
        raise InputError(f"{wording.format(value)} is outside this network's {low:g} to {high:g}. {_USE_A_CELL}")
