"""The dashboard's forecast of capacity."""

from typing import Any

from bms_runtime.cell import Cell
from bms_runtime.daemon.config import PackConfig
from bms_runtime.live.life import forecast_health
from bms_runtime.tracking.tracker import Tracker

_EVERY = 3


def capacity_trajectory(cell: Cell, tracker: Tracker, config: PackConfig) -> dict[str, Any] | None:
    life = forecast_health(cell, tracker.health, config.life_model, config.eol_soh)
    if life is None:
        return None
    nominal_ah = cell.profile.nominal_capacity_ah * cell.parallel
    low_ah, capacity_ah, high_ah = (life.soh[:, ::_EVERY] * nominal_ah).tolist()
    return {
        "equivalent_cycles": life.cycle[::_EVERY].tolist(),
        **{"capacity_ah": capacity_ah, "capacity_lo_ah": low_ah, "capacity_hi_ah": high_ah},
        "eol_capacity_ah": config.eol_soh * nominal_ah,
        "model": life.model,
    }
