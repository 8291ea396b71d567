"""Whether a cell is of a type, and in a kind of test, that a life network was trained on.

A network is told, so that it uses what it learned of a laboratory's cells only for cells like them.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from bms_runtime.inference.manifest import range_key
from bms_runtime.life import tuning
from bms_runtime.life.priors import family_of
from bms_runtime.soh.history import RATES, CellKind, History

Ranges = Mapping[str, tuple[float, float]]
_SLACK = {"first_soh": tuning.FIRST_SOH_SLACK, **dict.fromkeys(map(range_key, RATES), tuning.C_RATE_SLACK)}


def _marks(history: History, kind: CellKind) -> dict[str, float]:
    values = {"first_soh": float(history.smooth[0]), **{name: history.recent(name) for name in RATES}}
    return {f"{_type_name(kind)}.{range_key(name)}": value for name, value in values.items() if value > 0}


def _type_name(kind: CellKind) -> str:
    """The family of chemistry and the size."""
    family = family_of(kind.chemistry)
    return f"{kind.chemistry if family == 'other' else family}_{kind.nominal_capacity_ah:.2g}_ah"


def distribution_ranges(cells: Iterable[tuple[History, CellKind]]) -> dict[str, tuple[float, float]]:
    """The ranges that these cells span, by type of cell, for a network's card."""
    ranges: dict[str, tuple[float, float]] = {}
    for history, kind in cells:
        for name, value in _marks(history, kind).items():
            slack = _SLACK[name.rsplit(".", 1)[1]]
            low, high = ranges.get(name, (np.inf, 0.0))
            ranges[name] = min(low, value / slack), max(high, value * slack)
    return ranges


def is_in_distribution(ranges: Ranges, history: History, kind: CellKind) -> bool:
    """Whether a card's `ranges` have this type of cell, with its first SoH and its C-rates."""
    known = [
        ranges[name][0] <= value <= ranges[name][1] for name, value in _marks(history, kind).items() if name in ranges
    ]
    return bool(known) and all(known)
