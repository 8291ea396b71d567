"""The plain counter that the estimator must beat: the nominal capacity, and a reset when a charge ends."""

import math
from typing import NamedTuple

import numpy as np

from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run


class Rule(NamedTuple):
    """One cell's voltages. They are round figures, and the same for every pack of a chemistry."""

    full_v: float  # A charge that passes this has filled the cell.
    start_v: tuple[float, ...]  # At each of `_START_SOC`, to place the first row.


_START_SOC = (0.0, 0.1, 0.5, 0.9, 1.0)
RULES = {
    "lfp": Rule(3.47, (2.8, 3.2, 3.29, 3.34, 3.4)),
    "nmc": Rule(4.15, (3.0, 3.45, 3.7, 4.06, 4.17)),
    "lco": Rule(4.15, (3.0, 3.68, 3.82, 4.08, 4.17)),
    "lead-acid": Rule(2.35, (1.9, 1.95, 2.03, 2.11, 2.13)),
}
_WILD_V = 5.0  # No cell reads this, so it is a "not available" code.
_SHORTEST_GAP_S = 120.0
_GAP_STEPS = 30


def counted_soc(run: Run, chemistry: str, capacity_ah: float, series: int = 1) -> Array:
    """NaN until the first readable row. It holds its count across gaps and unreadable rows."""
    rule = RULES[chemistry]
    steps_s = np.diff(run.time_s, prepend=run.time_s[0])
    gap_s = max(_SHORTEST_GAP_S, _GAP_STEPS * float(np.nanmedian(steps_s)))
    changes = np.where((steps_s > 0) & (steps_s <= gap_s), run.current_a * steps_s, 0.0) / 3600 / capacity_ah
    cells_v = run.voltage_v / series
    soc = math.nan
    found = []
    for cell_v, current_a, change in zip(cells_v.tolist(), run.current_a.tolist(), changes.tolist(), strict=True):
        if cell_v < _WILD_V and math.isfinite(current_a):
            if current_a > 0 and cell_v > rule.full_v:
                soc = 1.0
            elif math.isnan(soc):
                soc = float(np.interp(cell_v, rule.start_v, _START_SOC))
            else:
                soc = min(max(soc + change, 0.0), 1.0)
        found.append(soc)
    return np.array(found)
