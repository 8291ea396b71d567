"""Estimators for cells that are still being trained, and so are in no bundle yet."""

from dataclasses import replace
from functools import cache

from bms_runtime import Cell, Estimator
from bms_runtime.loading import general_networks

_shipped_networks = cache(general_networks)


def estimator_for(cell: Cell, initial_soc: float | None = None) -> Estimator:
    """With the shipped EoD and life networks where the cell has none, as `load_cell` would give it."""
    return Estimator(replace(cell, networks=_shipped_networks() | cell.networks), initial_soc=initial_soc)
