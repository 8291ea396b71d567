"""From the cells' states to the one cell that is worth naming, and why."""

import msgspec
import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.diagnostics import tuning
from bms_runtime.diagnostics.cell_filter import LEAK, RESISTANCE, WEAKNESS, CellFilter
from bms_runtime.util.arrays import Array, median

SELF_DISCHARGE = "self_discharge"
LOW_CAPACITY = "low_capacity"
HIGH_RESISTANCE = "high_resistance"
LOW_CHARGE = "low_charge"
HIGH_CHARGE = "high_charge"
CAUSES = {
    SELF_DISCHARGE: "it loses charge faster than the others, which is the sign of an internal short",
    LOW_CAPACITY: "it holds less than the others",
    HIGH_RESISTANCE: "it sags more than the others, by its own resistance or by a poor joint",
    LOW_CHARGE: "it is emptier than the others; if that returns after balancing, it leaks",
    HIGH_CHARGE: "it is fuller than the others, and ends each charge early; balance the pack",
}
_ROBUST_SIGMA = 1.4826  # Per median distance from the median.
_LEAST_FOR_SPREAD = 6  # With fewer cells, their spread says little.


class Finding(msgspec.Struct, frozen=True):
    """Charges are shares of the median cell's capacity. `cell` counts from 1."""

    drifting: bool = False
    imbalanced: bool = False
    cell: int | None = None
    cause: str | None = None
    cost: float | None = None
    imbalance: float | None = None  # What balancing would give back. None while that is unknown.

    def in_ah(self, capacity_ah: float) -> tuple[float | None, int | None, str | None, float | None]:
        """The fields of an `Estimate` from `imbalance_ah` on."""
        return (
            self.imbalance and self.imbalance * capacity_ah,
            self.cell,
            self.cause,
            self.cost and self.cost * capacity_ah,
        )


def costs(profile: CellProfile, cells: CellFilter, drop_v: float) -> Array:
    """What each cell takes from the usable charge of a pack of median cells, by ending its charge or its discharge.

    `drop_v` is the median cell's sag under the usual load.
    """
    soc_at = profile.circuit.soc_at
    sagging = soc_at(profile.cutoff_v + drop_v * (1 + cells.mean[:, RESISTANCE])) - soc_at(profile.cutoff_v + drop_v)
    size = _sizes(cells)
    at_top = cells.charge_at(1.0)[0] * size
    at_bottom = (sagging - cells.charge_at(0.0)[0]) * size
    return np.minimum(np.maximum(at_top, 0.0) + np.maximum(at_bottom, 0.0), 1.0)


def judge(profile: CellProfile, cells: CellFilter, drop_v: float, last: Finding, numbered: bool) -> Finding:
    """Without `numbered`, the cells stand for the lowest, the mean and the highest, and none can be named."""
    charge, charge_sigma = cells.charge_at(cells.soc)
    seen = charge_sigma < tuning.CHARGE_SIGMA / 2
    imbalance = _imbalance(cells, seen)
    least_apart = (charge - charge_sigma).max() - (charge + charge_sigma).min()
    limit = tuning.IMBALANCE * (tuning.KEPT_SHARE if last.imbalanced else 1.0)
    imbalanced = imbalance is not None and bool(min(imbalance, imbalance if last.imbalanced else least_apart) > limit)
    if not numbered:
        return Finding(imbalanced=imbalanced, imbalance=imbalance)

    before = np.arange(len(cells)) + 1 == last.cell
    named = before & last.drifting
    favour = (tuning.DRIFTING_RIVAL_RATIO if last.drifting else tuning.RIVAL_RATIO) ** before
    weakness, weakness_sigma = cells.state(WEAKNESS)
    leaked = _apart(-charge, charge_sigma, tuning.LEAKED_CHARGE, named, spreads=0.0)
    signs = {  # The gravest first.
        SELF_DISCHARGE: _apart(*cells.state(LEAK), tuning.LEAK_PER_DAY, named) & leaked,
        LOW_CAPACITY: _apart(weakness, weakness_sigma, tuning.LOW_CAPACITY, named),
        HIGH_RESISTANCE: _apart(*cells.state(RESISTANCE), tuning.HIGH_RESISTANCE, named),
        LOW_CHARGE: _apart(-charge, charge_sigma, tuning.LOW_CHARGE, named),
    }
    cost = costs(profile, cells, drop_v)
    for cause, shown in signs.items():
        if shown.any():
            place = int(np.where(shown, cost * favour, -1.0).argmax())
            return Finding(True, imbalanced, place + 1, cause, float(cost[place]), imbalance)
    if not imbalanced:
        return Finding(imbalance=imbalance)
    place = int(np.where(seen, np.abs(charge) * favour, -1.0).argmax())
    cause = HIGH_CHARGE if charge[place] > 0 else LOW_CHARGE
    return Finding(False, True, place + 1, cause, float(cost[place]), imbalance)


def _sizes(cells: CellFilter) -> Array:
    return 1 / np.maximum(1 + cells.mean[:, WEAKNESS], 0.5)


def _imbalance(cells: CellFilter, seen: Array) -> float | None:
    """The smallest cell's capacity, less what the string gives from its first full cell to its first empty one."""
    if seen.sum() < 2:
        return None
    size = _sizes(cells)[seen]
    soc = 0.5 + cells.charge_at(0.5)[0][seen]
    return max(float(size.min() - (size * soc).min() - (size * (1 - soc)).min()), 0.0)


def _apart(value: Array, sigma: Array, limit: float, named: Array, spreads: float = tuning.APART_SPREADS) -> Array:
    """Which cells surely exceed the limit, and the spread of the others too. The cell that is named needs less."""
    if len(value) >= _LEAST_FOR_SPREAD:
        value = value - median(value)
        limit = max(limit, spreads * _ROBUST_SIGMA * median(np.abs(value)))
    return np.where(named, value - sigma > tuning.KEPT_SHARE * limit, value - tuning.SURE_SIGMAS * sigma > limit)
