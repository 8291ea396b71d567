"""Forecasting capacity, and the cycle at which life ends."""

from dataclasses import dataclass

import numpy as np

from bms_bridge import InputError
from bms_runtime.arrays import Array, first_crossing
from bms_runtime.features.life import (
    History,
    RatePlan,
    decode_fade,
    future_cycles,
    life_inputs,
    recent_rate_c,
    smooth_soh,
)
from bms_runtime.networks import OnnxNetwork

DEFAULT_EOL_SOH = 0.8


@dataclass(frozen=True)
class LifeForecast:
    """`soh` has rows, and `eol_cycles` entries, for the 10, 50 and 90 % quantiles."""

    cycle: Array
    soh: Array
    eol_cycles: list[float | None]  # None beyond the horizon.
    reached: bool
    outside: list[str]


def check_eol_soh(eol_soh: float) -> float:
    if not 0.5 <= eol_soh < 1:
        raise InputError(f"The end-of-life SoH is a fraction from 0.5 to under 1, such as 0.8, not {eol_soh:g}.")
    return eol_soh


def forecast_life(
    network: OnnxNetwork, history: History, lfp: bool, eol_soh: float, plan: RatePlan | None = None
) -> LifeForecast:
    """`history` needs `MIN_MEASUREMENTS` rows."""
    smooth = smooth_soh(history)
    fade = decode_fade(network.quantiles(life_inputs(history, smooth, lfp, plan))).T[::-1]
    cycle = np.r_[history.cycle[-1], future_cycles(history)]
    soh = np.maximum(smooth[-1] - np.pad(fade, ((0, 0), (1, 0))), 0.0)
    reached = bool(smooth[-1] <= eol_soh)
    eol_cycles = [first_crossing(cycle, quantile, eol_soh) for quantile in soh]
    if reached:
        last_above = int(np.max(np.flatnonzero(smooth > eol_soh), initial=0))
        eol_cycles = [first_crossing(history.cycle[last_above:], smooth[last_above:], eol_soh)] * 3
    outside = network.card.outside(
        cycle=max(history.cycle[-1], network.card.training_ranges["cycle"][0]),
        soh=smooth[-1],
        charge_rate_c=recent_rate_c(history.charge_rate_c),
        discharge_rate_c=recent_rate_c(history.discharge_rate_c),
    )
    return LifeForecast(cycle, soh, eol_cycles, reached, outside)
