"""Inputs of the end-of-discharge network, and the meaning of its outputs.

The circuit is rolled forward under the load ahead. The network sees that curve, the latest 400 s and what
the tracker has learned, and says how far the true end lies from the circuit's.
"""

import math
from dataclasses import dataclass

import numpy as np

from bms_runtime.arrays import Array, Number, first_crossing
from bms_runtime.circuit import DIFFUSION_TAU_S, SLOW_TAU_S, Lags
from bms_runtime.features import curve
from bms_runtime.load import LoadAhead, LoadPlan
from bms_runtime.profile import CellProfile
from bms_runtime.tracking.filter import CAPACITY, DIFFUSION, LOAD_ERROR, REST_ERROR, SOC, TILT
from bms_runtime.tracking.tracker import CONTEXT_S, Tracker

CONTEXT_POINTS, CONTEXT_FEATURES = 32, 4
LOAD_POINTS, LOAD_FEATURES = 96, 4
STATE_FEATURES = 30
INPUT_SHAPES = {
    "context": (CONTEXT_POINTS, CONTEXT_FEATURES),
    "state": (STATE_FEATURES,),
    "load": (LOAD_POINTS, LOAD_FEATURES),
}
_PAST_EMPTY_SOC = 0.12
_MARGIN = 0.05  # Of the capacity. Keeps a ratio of two charges finite at the very end.
_CONTEXT_AGO_S = np.linspace(CONTEXT_S, 0, CONTEXT_POINTS)
_LOAD_GRID = np.linspace(0, 1, LOAD_POINTS + 1)


@dataclass(frozen=True)
class RollForward:
    """The circuit's lowest voltage at each point of `load`, and the charge drawn when it meets the cut-off."""

    load: LoadAhead
    voltage_v: Array
    end_charge: float
    capacity: float

    def encode(self, charge: float) -> float:
        margin = _MARGIN * self.capacity
        return math.log((max(charge, 0.0) + margin) / (self.end_charge + margin))

    def decode(self, output: Number) -> Array:
        margin = _MARGIN * self.capacity
        return np.maximum((self.end_charge + margin) * np.exp(output) - margin, 0.0)


def roll_forward(
    profile: CellProfile, tracker: Tracker, plan: LoadPlan | None, series: int = 1, parallel: int = 1
) -> RollForward | None:
    """Under the plan where there is one, or else the recent load. None if there is neither."""
    state, circuit, usage = tracker.charge, profile.circuit, tracker.usage
    soc, capacity = state.soc(profile), state.capacity(profile)
    charge = _LOAD_GRID * (max(soc, 0.0) + _PAST_EMPTY_SOC) * capacity

    def voltage_v(load: LoadAhead) -> Array:
        lags = Lags.under(load.mean_c, load.peak_c)
        lags = lags._replace(
            slow_c=lags.slow_c + (state.lags.slow_c - lags.slow_c) * np.exp(-load.time_s / SLOW_TAU_S),
            diffusion_c=lags.diffusion_c
            + (state.lags.diffusion_c - lags.diffusion_c) * np.exp(-load.time_s / DIFFUSION_TAU_S),
        )
        return state.voltage_v(profile, soc - charge / capacity, lags, tracker.cell_c)

    load = None
    if plan is not None and tracker.gate.time_s is not None:
        one_c_a = profile.nominal_capacity_ah * parallel
        cell_v = np.interp(soc - charge / capacity, circuit.soc, circuit.ocv_v)
        # The current that a power draws depends on the voltage, which depends on that current.
        for _ in range(3 if plan._is_power else 1):
            cell_v = cell_v if load is None else voltage_v(load)
            one_c_w = np.maximum(cell_v, profile.cutoff_v) * series * one_c_a
            load = plan._ahead(tracker.gate.time_s, charge, (1 - soc) * capacity, one_c_a, one_c_w)
    if load is None:
        if usage.mode != "discharge" or not usage.settled:
            return None
        load = LoadAhead.steady(charge, usage.mean_c, usage.peak_c)
    curve_v = voltage_v(load)
    end = first_crossing(charge, curve_v, profile.cutoff_v)
    return RollForward(load, curve_v, float(charge[-1]) if end is None else end, capacity)


def eod_inputs(profile: CellProfile, tracker: Tracker, ahead: RollForward) -> dict[str, Array]:
    elapsed_s, voltage_v, rate_c, error_v = np.array(tracker.recent).T
    at_s = tracker.elapsed_s - _CONTEXT_AGO_S
    past = [(voltage_v - profile.cutoff_v) * 2 - 1.5, np.arcsinh(rate_c), np.arcsinh(error_v / 0.02) / 2]
    seen = at_s >= elapsed_s[0]
    seen[-1] = True
    context = [np.interp(at_s, elapsed_s, values) * seen for values in past] + [seen]
    load = ahead.load
    future = [
        np.arcsinh(load.mean_c),
        np.arcsinh(load.peak_c),
        (ahead.voltage_v - profile.cutoff_v).clip(-0.5) * 2 - 0.7,
        2 * (load.charge - ahead.end_charge) / ahead.capacity,
    ]
    return {
        "context": np.stack(context, axis=1).astype(np.float32),
        "state": np.array(_state(profile, tracker, ahead), np.float32),
        "load": np.stack(future, axis=1)[1:].astype(np.float32),
    }


def _state(profile: CellProfile, tracker: Tracker, ahead: RollForward) -> list[float]:
    state, health, discharge, load = tracker.charge, tracker.health, tracker.discharge, ahead.load
    at_end = min(int(np.searchsorted(load.charge, ahead.end_charge)), LOAD_POINTS)
    mean_c, peak_c = float(load.mean_c[at_end]), float(load.peak_c[at_end])
    usage, guessed = tracker.usage, not load.planned
    last = [0.0] * 7
    if health.soh is not None and health.usual is not None:
        left = health.soh - discharge.used_before(ahead.capacity) - discharge.drawn
        last = [
            1.0,
            max(min(4 * ahead.encode(left), 6), -6),
            math.asinh(20 * ahead.encode(left)),
            math.log(health.sigma()) + 4.5,
            math.asinh(4 * math.log(mean_c / health.usual.mean_c)),
            math.asinh(4 * math.log(peak_c / health.usual.peak_c)),
            (tracker.cell_c - health.usual.temperature_c) / 10,
        ]
    return [
        3 * state.soc(profile) - 1.5,
        math.log(state.sigma(SOC)) + 4.5,
        3 * math.log(ahead.capacity),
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
        3 * (profile.cutoff_v - 2.8),
        math.log(ahead.end_charge / ahead.capacity + _MARGIN) + 1,
        float(load.planned),
        math.log(mean_c),
        math.asinh(4 * math.log(peak_c / mean_c)),
        # These three tell how far to trust the recent load, which a plan replaces.
        guessed * (math.log(usage.active_s + 30) - 6.5),
        guessed * math.asinh(8 * (usage.lately_c / mean_c - 1)),
        guessed * math.asinh(20 * usage.swing_c / mean_c),
        float(discharge.from_full),
        3 * discharge.drawn - 1,
        *last,
    ]


def load_conditions(profile: CellProfile, tracker: Tracker, ahead: RollForward) -> dict[str, float]:
    """What the network's training ranges are stated in."""
    used = ahead.load.charge <= ahead.end_charge
    return {
        "temperature_c": tracker.cell_c,
        "mean_rate_c": float(ahead.load.mean_c[used].mean()),
        "cutoff_v": profile.cutoff_v,
    }


def can_feed(shapes: dict[str, tuple[int, ...]]) -> bool:
    return shapes == INPUT_SHAPES


NETWORKS = {"eod": can_feed, "curve": curve.can_feed}
