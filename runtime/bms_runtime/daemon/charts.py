"""The dashboard's forecasts of voltage and of capacity, which are worked out on request."""

import math
from typing import Any

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.daemon.state import State
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.simulate import simulate
from bms_runtime.estimate import Band
from bms_runtime.life.live import forecast_health
from bms_runtime.pipeline import Pipeline
from bms_runtime.power.energy import expected_load

_EVERY = 3
_SHARES = np.linspace(0, 1, 61)


def voltage_curve(cell: Cell, pipeline: Pipeline, state: State) -> dict[str, Any] | None:
    """The circuit's curve at the load's peaks, stretched in time to end at each quantile of the state's EoD.

    Only where the state has none is a load assumed, and an end forecast for it.
    """
    start = pipeline.forecast_state(cell.profile)
    current_a = -expected_load(pipeline.signals.load, pipeline.soh.health)[0] * cell.pack_capacity_ah
    assumed = LoadPlan([pipeline.signals.time_s], current_a=[current_a])
    working = state["eod_s"] is not None
    simulation = simulate(start, None if working else assumed, cell.series, cell.parallel)
    if simulation is None or simulation.end_charge <= 0 or (pipeline.soh.at_cutoff and not simulation.load.planned):
        return None
    band = (
        Band(state["eod_lo_s"], state["eod_s"], state["eod_hi_s"]) if working else forecast_end(cell, simulation).band
    )
    end_charge = simulation.end_charge
    if cell.reserve_soc:
        end_charge = min(end_charge, max(start.soc - cell.reserve_soc, 0.0) * start.capacity)
    cell_v = np.interp(_SHARES * end_charge, simulation.load.charge, simulation.voltage_v.mean(axis=0))
    if end_charge == simulation.end_charge:
        cell_v[-1] = cell.profile.cutoff_v  # The scenarios meet it at different peaks, so their mean stays above.
    ends_s = dict(zip(("time_lo_s", "time_s", "time_hi_s"), band.quantiles, strict=True))
    return {
        "load": "assumed" if simulation.load.planned else "recent",
        "current_a": current_a,
        "cutoff_v": cell.profile.cutoff_v * cell.series,
        "voltage_v": (cell_v * cell.series).tolist(),
        **{name: (_SHARES * (math.nan if end_s is None else end_s)).tolist() for name, end_s in ends_s.items()},
    }


def capacity_trajectory(cell: Cell, pipeline: Pipeline, config: PackConfig) -> dict[str, Any] | None:
    life = forecast_health(cell, pipeline.soh.health, config.life_model, config.eol_soh)
    if life is None or pipeline.alarms.latched:
        return None
    low_ah, capacity_ah, high_ah = (life.soh[:, ::_EVERY] * cell.pack_capacity_ah).tolist()
    return {
        "equivalent_cycles": life.cycle[::_EVERY].tolist(),
        "capacity_ah": capacity_ah,
        "capacity_lo_ah": low_ah,
        "capacity_hi_ah": high_ah,
        "eol_capacity_ah": config.eol_soh * cell.pack_capacity_ah,
        "model": life.model,
    }
