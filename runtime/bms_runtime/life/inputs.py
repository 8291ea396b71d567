"""Inputs of the life networks, and the meaning of their outputs.

History and horizon both stretch with the cell's age, so one network serves lives of 50 and 5,000 cycles.
A network's `window` is its number of history steps; it has twice as many future steps and a quarter as many curves.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from bms_runtime.cell.chemistry import one_hot
from bms_runtime.life.qv_features import (
    CURVE_FEATURES,
    EARLY_FEATURES,
    curve_matrix,
    curve_summary,
    early_curves,
    early_signs,
)
from bms_runtime.soh.history import QV_POINTS, RATES, CellKind, History, RatePlan
from bms_runtime.util.arrays import Array

DEFAULT_EOL_SOH = 0.8
HISTORY_NAMES = (
    *("SoH", "SoH above today's", "fade rate", "age"),
    *("resistance", "temperature", "coulombic efficiency", "relaxation drop", "charge rate", "discharge rate"),
)
# The static input in order, as counts of features.
STATIC_GROUPS = {
    **{"age and rows": 3, "noise": 1, "SoH now": 1, "first SoH": 1, "rise and fall": 2, "paces of fade": 8},
    **{"recent charge rate": 1, "recent discharge rate": 1, "recent relaxation drop": 1, "nominal capacity": 1},
    **{"chemistry": 4, "familiar": 1, "recoveries": 1, "columns present": 6, "Q(V) drift": CURVE_FEATURES},
}
STATIC_FEATURES = sum(STATIC_GROUPS.values())
EARLY_CURVES = "early_curves"  # The linear model's name in a bundle.
# Log time from now, log length of the step, the logs of the charge and discharge rates, and of their changes.
FUTURE_FEATURES = 6
PAST = np.linspace(0.125, 0.875, 7)  # Where ACCEPT compares a curve with the past, as shares of the age.
EFFICIENCY_UNIT = 0.004
RELAXATION_UNIT = 0.3
MAX_FADE = 0.55  # The networks learn nothing beyond it.
ASSUMED_C_RATE = 1.0  # What a plan is compared with where the past rate is not known.
_YOUTH_CYCLES = 10.0  # Keeps the horizon long enough for a cell with only a few cycles.
_FADE_UNIT = 0.03
_LEAST_ANCHOR_FADE = 0.03
_FINE = 256
Shapes = Mapping[str, tuple[int | str, ...]]


def age(history: History) -> float:
    """The unit in which the networks count time."""
    return float(history.cycle[-1]) + _YOUTH_CYCLES


@cache
def horizon(window: int) -> Array:
    """Time from now, in ages. Closest where lives usually end."""
    return np.exp(0.9 + 2.7 * np.sinh(np.linspace(-1.35, 1.3, 2 * window)))


def anchor_fade(soh: float) -> float:
    """The further fade at which forecasts are compared and calibrated: the usual end of life, unless that is near."""
    return max(soh - DEFAULT_EOL_SOH, _LEAST_ANCHOR_FADE)


def encode_fade(fade: Array) -> Array:
    """Compress the SoH lost from now on, so that the distant future does not swamp the loss."""
    return np.arcsinh(fade / _FADE_UNIT)


def decode_fade(output: Array) -> Array:
    return np.sinh(np.clip(output, -3, 6)) * _FADE_UNIT


def life_inputs(
    history: History, kind: CellKind, in_distribution: bool, window: int, plan: RatePlan | None = None
) -> dict[str, Array]:
    """The inputs of all the networks; each takes those that it names. `history` needs `MIN_MEASUREMENTS` rows."""
    points = max(_FINE // window, 1) * window
    fine = history.cycle[0] + (history.cycle[-1] - history.cycle[0]) * (np.arange(points) + 0.5) / points
    soh = np.interp(fine, history.cycle, history.settled)
    steps, present = _steps(history, fine, soh, window)
    curves = early_curves(history)
    inputs = {
        "history": steps,
        "static": np.r_[
            _trends(history, fine, soh), _conditions(history, kind, in_distribution), present, curve_summary(curves)
        ],
        "future": future_steps(history, window, plan),
        "curves": curve_matrix(curves, window // 4),
    }
    return {name: _bounded(values) for name, values in inputs.items()} | early_inputs(history, kind)


def early_inputs(history: History, kind: CellKind) -> dict[str, Array]:
    """The linear model's input."""
    return {"early": _bounded(early_signs(history, one_hot(kind.chemistry)["lfp"]))}


def _bounded(values: Array) -> Array:
    return values.clip(-12, 12).astype(np.float32)


def future_steps(history: History, window: int, plan: RatePlan | None) -> Array:
    """A row of `FUTURE_FEATURES` per step of the horizon. With no plan the recent C-rates go on."""
    ahead = horizon(window)
    edges = history.cycle[-1] + age(history) * np.r_[0, ahead]
    recent_c_rates = np.array([[history.recent(name, ASSUMED_C_RATE)] for name in RATES])
    c_rates = recent_c_rates * np.ones(len(ahead))
    if plan is not None:
        c_rates = np.array(
            [plan.mean_c_rate(name, edges, old) for name, (old,) in zip(RATES, recent_c_rates, strict=True)]
        )
    rates = np.log([*c_rates, *(c_rates / recent_c_rates)]).clip(-3, 3)
    return np.vstack([np.log([ahead, np.diff(ahead, prepend=0)]) / 2, rates]).T.astype(np.float32)


def _steps(history: History, fine: Array, fine_soh: Array, window: int) -> tuple[Array, list[bool]]:
    """The record as means over equal spans, and which of its optional columns have values."""

    def binned(values: Array) -> Array:
        return values.reshape(window, -1).sum(axis=1) * (window / len(fine))

    def logarithm(name: str) -> Array:
        values = getattr(history, name)
        return np.log(np.where(values > 0, values, np.nan) / history.recent(name))

    soh = binned(fine_soh)
    cycle = binned(fine)
    columns = [
        (soh - 0.9) * 8,
        np.arcsinh((soh - history.settled[-1]) / 0.004) / 2,
        np.arcsinh(np.gradient(soh, cycle[1] - cycle[0]) * age(history) / 0.01) / 2,
        2 * cycle / age(history) - 1,
    ]
    optional = [
        5 * logarithm("resistance_ohm"),
        (history.temperature_c - 30) / 15,
        np.arcsinh((history.efficiency - 1) / EFFICIENCY_UNIT) / 2,
        logarithm("relaxation_drop_v") / RELAXATION_UNIT,
        *map(logarithm, RATES),
    ]
    present = []
    for values in optional:
        known = np.isfinite(values)
        present.append(bool(known.any()))
        # A median in each span, as these columns have spikes of their own.
        spans = np.interp(fine, history.cycle[known], values[known]).reshape(window, -1) if present[-1] else None
        columns.append(np.zeros(window) if spans is None else np.sort(spans)[:, spans.shape[1] // 2].clip(-3, 3))
    return np.stack(columns, axis=1), present


def _trends(history: History, fine: Array, soh: Array) -> list[float]:
    now = history.settled[-1]
    first = history.settled[0]
    ages = fine / age(history)
    rates = []
    for part in (1, 2, 4, 8):
        time = ages[-len(fine) // part :]
        level = soh[-len(fine) // part :]
        time = time - time.mean()
        rates.append(-(time @ level) / (time @ time))
    paces = np.arcsinh(np.array(rates) / 0.004)
    return [
        np.log(age(history)) / 1.5 - 3.3,
        history.cycle[0] / age(history) * 3,
        np.log(len(history.cycle)) / 2 - 2,
        np.log10(np.mean(np.abs(history.soh - history.smooth)) + 1e-4) + 3,
        (now - 0.9) * 12,
        (first - 0.95) * 12,
        np.arcsinh((soh.max() - first) / 0.003) / 2,
        np.arcsinh((soh.max() - now) / 0.003) / 2,
        *(paces / 2),
        *np.tanh(2 * np.diff(paces)),
        np.log(anchor_fade(now) / max(rates[1], 0.002)) / 2,  # The life that a straight line gives.
    ]


def standing(static: Array) -> tuple[float, float]:
    """The age and the SoH that `_trends` put into a static input."""
    return float(np.exp((static[0] + 3.3) * 1.5)), float(static[4] / 12 + 0.9)


def _conditions(history: History, kind: CellKind, in_distribution: bool) -> Array:
    levels = [history.recent(name, ASSUMED_C_RATE) for name in RATES] + [
        history.recent("relaxation_drop_v", 0.02) / 0.02
    ]
    logs = np.log([*levels, kind.nominal_capacity_ah / 2]).clip(-2, 2) * [1, 1, 1, 2 * in_distribution]
    chemistry = list(one_hot(kind.chemistry).values())
    return np.r_[logs, chemistry, 2 * in_distribution - 1, np.mean(history.soh > history.settled + 0.003) * 4]


def input_shapes(window: int) -> dict[str, tuple[int | str, ...]]:
    return {
        "history": (window, len(HISTORY_NAMES)),
        "static": (STATIC_FEATURES,),
        "future": (2 * window, FUTURE_FEATURES),
        "curves": (window // 4, QV_POINTS),
        "early": (EARLY_FEATURES + 1,),
        "candidates": ("candidates", len(PAST) + 2 * window),
    }


def _takes(*needed: str, maybe: tuple[str, ...] = ()) -> Callable[[Shapes], bool]:
    def can_feed(shapes: Shapes) -> bool:
        window = shapes.get("history", ("",))[0]
        names = [*needed, *(name for name in maybe if name in shapes)]
        if not isinstance(window, int) or window < 8 or window % 4 or set(shapes) != set(names):
            return False
        wanted = input_shapes(window)
        return all(
            len(shapes[name]) == len(wanted[name])
            and all(a == b or isinstance(a, str) for a, b in zip(shapes[name], wanted[name], strict=True))
            for name in names
        )

    return can_feed


NETWORKS = {
    "accept": _takes("history", "static", "candidates"),
    "gru": _takes("history", "static", "future", "curves", maybe=("early",)),  # "early": the first release's.
    "arcana": _takes("history", "static", "future"),
    EARLY_CURVES: lambda shapes: dict(shapes) == {"early": (EARLY_FEATURES + 1,)},
}
