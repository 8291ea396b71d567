"""The figures of a run, and what each limit means."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bms_hil.bench.duty import Ending
from bms_hil.bench.trace import BANDS
from bms_runtime.util.arrays import Array

_MISLEADING_SOC = 0.05
_AT_REST_S, _REST_C_RATE = 300.0, 0.002


class Figure(NamedTuple):
    """`noise` is the change that a baseline lets pass, however small the figure."""

    higher_is_better: bool
    noise: float
    needs: str


FIGURES = {
    "soc_error": Figure(False, 0.002, "a known SoC"),
    "soc_worst": Figure(False, 0.005, "a known SoC"),
    "soc_jump": Figure(False, 0.005, "a known SoC"),
    "soc_coverage": Figure(True, 0.05, "a known SoC"),
    "soc_known": Figure(True, 0.02, "a run longer than settle_s"),
    "misleading": Figure(False, 0.01, "a run longer than settle_s"),
    "eod_error": Figure(False, 0.005, "an EoD during a discharge that reaches the cut-off"),
    "eod_coverage": Figure(True, 0.05, "an EoD during a discharge that reaches the cut-off"),
    "eod_late": Figure(False, 0.05, "an EoD during a discharge that reaches the cut-off"),
    "eod_known": Figure(True, 0.02, "a discharge that reaches the cut-off"),
    "eod_at_rest": Figure(False, 0.01, "a rest of over five minutes"),
    "soh_error": Figure(False, 0.003, "a discharge from full to the cut-off"),
    "rul_error": Figure(False, 0.02, "a run to the end of life"),
    "rul_coverage": Figure(True, 0.05, "a run to the end of life"),
    "stale_s": Figure(False, 1, "a published value"),
    "recovery_s": Figure(False, 5, "a link or a daemon that comes back"),
    "cycles_lost": Figure(False, 0, "a finished cycle"),
    "saves_per_hour": Figure(False, 5, "a daemon that the bench has started"),
    "under_cutoff_v": Figure(False, 0, "cut_at_eod_s"),
    "unused_soc": Figure(False, 0.005, "a discharge that was cut"),
    "latency_s": Figure(False, 0.02, "an answer in real time"),
    "missed_deadlines": Figure(False, 2, "an answer in real time"),
    "instructions_per_s": Figure(False, 100, "--firmware"),
    "most_instructions": Figure(False, 1000, "--firmware"),
    "stack_bytes": Figure(False, 32, "--firmware"),
}
REAL_TIME_ONLY = ("latency_s", "missed_deadlines")


def _over(reduce: Callable[[Array], float], values: Array) -> float:
    values = values[~np.isnan(values)]
    return float(reduce(values)) if len(values) else math.nan


def _since_s(time_s: Array, happened: Array) -> Array:
    return time_s - np.maximum.accumulate(np.where(happened, time_s, 0.0))


def measure(table: Mapping[str, Array], settle_s: float) -> dict[str, float]:
    """NaN where the run cannot show a figure."""
    time_s, settled = table["time_s"], table["time_s"] >= settle_s
    heard, known = settled & (table["arrived"] > 0), ~np.isnan(table["soc"])
    found, errors = {}, {}
    for name, keys in BANDS.items():
        value, low, high = (table[key] for key in keys)
        truth = np.where(settled, table[f"true_{name}"], np.nan)
        errors[name] = value - truth
        inside = (truth >= low - 1e-9) & ~(truth > high + 1e-9)  # A band with no top is open.
        found[f"{name}_coverage"] = _over(np.mean, inside[~np.isnan(low + truth)].astype(float))
    outside = np.maximum(table["soc_lo"] - table["true_soc"], table["true_soc"] - table["soc_hi"])
    ending, life = settled & ~np.isnan(table["true_eod"]), _over(np.max, table["true_rul"])
    at_rest = _since_s(time_s, np.abs(table["c_rate"]) > _REST_C_RATE) > _AT_REST_S
    cycles = table["finished_cycles"][~np.isnan(table["finished_cycles"])]
    returns = np.flatnonzero(np.diff(table["connected"]) > 0) + 1
    recoveries_s = [time_s[at:][known[at:]].min(initial=math.inf) - time_s[at] for at in returns]
    found |= {
        "soc_error": _over(np.mean, np.abs(errors["soc"])),
        "soc_worst": _over(np.max, np.abs(errors["soc"])),
        "soc_jump": _over(np.max, np.abs(np.diff(errors["soc"]))),
        "soc_known": _over(np.mean, known[heard].astype(float)),
        "misleading": _over(np.mean, (outside > _MISLEADING_SOC)[settled].astype(float)),
        "eod_error": _over(np.median, np.abs(errors["eod"]) / table["discharge_s"].clip(1e-3)),
        "eod_late": _over(np.mean, (np.sign(table["eod_lo_s"] - table["true_eod"])[ending]).clip(0)),
        "eod_known": _over(np.mean, (~np.isnan(table["eod_s"]))[ending & heard].astype(float)),
        "eod_at_rest": _over(np.mean, (~np.isnan(table["eod_s"]))[at_rest].astype(float)),
        "soh_error": _over(np.median, np.abs(errors["soh"])),
        "rul_error": _over(np.median, np.abs(errors["rul"]) / life),
        "stale_s": _over(np.max, _since_s(time_s, table["arrived"] > 0)[known | ~np.isnan(table["voltage_v"])]),
        "recovery_s": _over(np.max, np.array(recoveries_s).clip(max=time_s[-1])),
        "cycles_lost": float(-np.diff(cycles).clip(max=0).sum() + 0.0) if cycles.any() else math.nan,
        "saves_per_hour": table["saves"][-1] * 3600 / time_s[-1],
    }
    return {name: value for name, value in found.items() if name in FIGURES}


def measure_cuts(table: Mapping[str, Array], endings: Sequence[Ending], cutoff_v: float) -> dict[str, float]:
    return {
        "under_cutoff_v": max(cutoff_v - float(table["lowest_v"].min()), 0.0),
        "unused_soc": _over(np.max, np.array([end.soc for end in endings if end.was_cut])),
    }
