"""Estimators for cells that are still being trained, and so are in no bundle yet."""

from dataclasses import replace
from functools import cache

from bms_runtime import Cell, Estimator
from bms_runtime.loading import general_networks

_shipped_networks = cache(general_networks)


class _Tracker(Estimator):
    """Forecasts take up to half of the time, and nothing that is tracked or learned depends on them."""

    def _forecast(self, soc_known: bool, prompt: bool) -> None:
        pass


def estimator_for(cell: Cell, initial_soc: float | None = None) -> Estimator:
    """With the networks that `load_cell` would add. It forecasts no EoD or life, nor what follows from them."""
    return _Tracker(replace(cell, networks=_shipped_networks() | cell.networks), initial_soc=initial_soc)
