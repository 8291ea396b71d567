"""What is known of each cell, for the user."""

import msgspec
import numpy as np

from bms_runtime.diagnostics.cell_filter import LEAK, RESISTANCE, WEAKNESS, CellFilter
from bms_runtime.util.arrays import BAND_SIGMAS, Array

_SIGMAS = BAND_SIGMAS * np.array([[0.0], [-1.0], [1.0]])


class CellHealth(msgspec.Struct, frozen=True):
    """One cell against the median cell of its pack. Read the fields by name: later releases may add more.

    `_lo` and `_hi` are the 10 % and 90 % quantiles.

    Attributes:
        cell: Its number, from 1.
        soc_offset: Its SoC less the median cell's.
        capacity_ratio: Its capacity over the median cell's.
        resistance_ratio: Its resistance over the median cell's.
        self_discharge_per_day: The SoC that it loses in a day, beyond the median cell's.
        cost_ah: The usable charge that it takes from a pack of median cells.
    """

    cell: int
    soc_offset: float
    soc_offset_lo: float
    soc_offset_hi: float
    capacity_ratio: float
    capacity_ratio_lo: float
    capacity_ratio_hi: float
    resistance_ratio: float
    resistance_ratio_lo: float
    resistance_ratio_hi: float
    self_discharge_per_day: float
    self_discharge_lo_per_day: float
    self_discharge_hi_per_day: float
    cost_ah: float


def cell_report(cells: CellFilter, cost_ah: Array) -> list[CellHealth]:
    weakness, weakness_sigma = cells.state(WEAKNESS)
    table = np.vstack(
        [
            _banded(*cells.charge_at(cells.soc)),
            1 / np.maximum(1 + _banded(weakness, -weakness_sigma), 0.5),
            np.maximum(1 + _banded(*cells.state(RESISTANCE)), 0.0),
            _banded(*cells.state(LEAK)),
            cost_ah,
        ]
    )
    return [CellHealth(number, *row) for number, row in enumerate(table.T.tolist(), 1)]


def _banded(value: Array, sigma: Array) -> Array:
    return value + _SIGMAS * sigma
