"""A forecast as plain numbers, in the table's own cycles, days and ampere-hours."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bms_runtime.life.forecast import LifeForecast
from bms_runtime.life.inputs import EFFICIENCY_UNIT, RELAXATION_UNIT, age, horizon
from bms_runtime.life.network import MemberForecast
from bms_runtime.life.paths import AHEAD, SIDES
from bms_runtime.life.rate_response import hidden_soh
from bms_runtime.life.retrieval import Retrieval, fade_ahead
from bms_runtime.soh.history import History
from bms_runtime.util.arrays import Array, first_crossing

Report = dict[str, Any]
_MAX_POINTS = 20_000
_MAX_DAILY_POINTS = 5000
_LEAST_AGES = 4  # A trajectory in days reaches this multiple of the age, however soon life ends.
_PATH_POINTS = 100
_TOP_PATHS = 5
_EDGES = ("_lo", "", "_hi")


def banded(prefix: str, unit: str, ends: Sequence[float | None]) -> Report:
    low, median, high = (None if end is None else round(end) for end in ends)
    return {f"{prefix}_{unit}": median, f"{prefix}_lo_{unit}": low, f"{prefix}_hi_{unit}": high}


def banded_ends(result: LifeForecast | None) -> Report:
    unknown = [None] * 3
    in_cycles = banded("eol", "cycle", result.eol_cycles if result else unknown)
    return in_cycles | banded("eol", "day", result.eol_days if result else unknown)


def trajectory(history: History, result: LifeForecast | None, capacity_ah: float) -> dict[str, list]:
    """A point for each cycle; or for each day, if the cell is to stand idle or its cycles are not counted."""
    names = [f"capacity{edge}_ah" for edge in _EDGES]
    axes = ["cycle", "days"] if history.timed else ["cycle"]
    if result is None:
        return {name: [] for name in (*axes, *names)}
    by_cycle = bool((np.diff(result.cycle) > 0).all()) and result.cycle[-1] > result.cycle[0] + _PATH_POINTS
    axis = result.cycle if by_cycle else result.days
    now = int(axis[0])
    last = 1.25 * max((result.eol_cycles if by_cycle else result.eol_days)[2] or axis[-1], now) + 10
    if history.timed:
        last = max(last, np.interp(_LEAST_AGES * result.days[0], result.days, axis))
    last = int(min(last, axis[-1]))
    points = np.arange(now + 1, last + 1, 1 + (last - now) // (_MAX_POINTS if by_cycle else _MAX_DAILY_POINTS))
    lists = {name: np.interp(points, axis, soh) * capacity_ah for name, soh in zip(names, result.soh, strict=True)}
    cycle = np.interp(points, axis, result.cycle)
    if ensemble := result.ensemble:
        gru = ensemble.members.get("gru")
        if ensemble.plan and gru and gru.rate_response is not None:
            hidden_ah = capacity_ah * hidden_soh(history, ensemble.plan, gru.rate_response, cycle)
            lists = dict(zip(names, _less(np.array(list(lists.values())), hidden_ah), strict=True))
        lists |= _others(history, ensemble.members, cycle, lists["capacity_ah"])
    found = {
        "cycle": points.tolist() if by_cycle else cycle.round(2).tolist() if history.counted else [None] * len(cycle)
    }
    if history.timed:
        found["days"] = np.interp(points, axis, result.days).round(4).tolist()
    return found | {name: values.round(7).tolist() for name, values in lists.items()}


def _less(capacity_ah: Array, hidden_ah: Array) -> Array:
    """The quantiles of the difference of two independent ones."""
    half_widths = np.hypot(capacity_ah - capacity_ah[1], (hidden_ah - hidden_ah[1])[::-1])
    return np.maximum(capacity_ah[1] - hidden_ah[1] + SIDES[:, None] * half_widths, 0.0)


def _others(
    history: History, members: Mapping[str, MemberForecast], cycle: Array, capacity_ah: Array
) -> dict[str, Array]:
    """What the networks forecast beside the discharge capacity."""
    lists = {}

    def along(changes: Array) -> list[Array]:
        steps = history.cycle[-1] + age(history) * horizon(len(changes) // 2)
        return [np.interp(cycle, steps, quantile) for quantile in changes.T]

    def efficiency(others: Array) -> list[Array]:
        return [
            history.recent("efficiency", 1.0) + EFFICIENCY_UNIT * np.sinh(x.clip(-4, 4)) for x in along(others[:, 0])
        ]

    if (gru := members.get("gru")) and gru.others is not None:
        lists["charge_capacity_ah"] = capacity_ah / efficiency(gru.others)[1]
    if (arcana := members.get("arcana")) and arcana.others is not None:
        if history.recent("efficiency") > 0:
            lists |= {f"efficiency{edge}": x for edge, x in zip(_EDGES, efficiency(arcana.others), strict=True)}
        if (drop_v := history.recent("relaxation_drop_v")) > 0:
            drops_v = (drop_v * np.exp(RELAXATION_UNIT * change) for change in along(arcana.others[:, 1]))
            lists |= {f"relaxation_drop{edge}_v": x for edge, x in zip(_EDGES, drops_v, strict=True)}
    return lists


def diagnosis(history: History, retrieval: Retrieval, capacity_ah: float, eol_soh: float) -> Report:
    """ACCEPT's part of the report. The split of the fade is what its equations imply; nothing measured it."""
    now = history.cycle[-1]
    unit = age(history)
    soh_now = history.settled[-1]
    found = retrieval.diagnose(soh_now - eol_soh)
    best = retrieval.best(_TOP_PATHS)
    paths = []
    for chance, fade in zip(best.chance, fade_ahead(best.parameters, AHEAD), strict=True):
        end = first_crossing(AHEAD, soh_now - fade, eol_soh)
        ahead = np.linspace(0, min(1.1 * (AHEAD[-1] if end is None else end) + 0.1, AHEAD[-1]), _PATH_POINTS)
        path_ah = np.maximum(soh_now - np.interp(ahead, AHEAD, fade), 0) * capacity_ah
        paths.append(
            {
                "chance": round(float(chance), 5),
                "eol_cycle": round(now + unit * end) if end else None,
                "cycle": (now + unit * ahead).round(2).tolist(),
                "capacity_ah": path_ah.round(7).tolist(),
            }
        )
    knee_cycles = [None] * 3 if found.knee_ahead is None else np.maximum(now + unit * found.knee_ahead, 0).tolist()
    return {
        "top_paths": paths,
        "fade_split": {"now": _split(found.shares_now), "at_eol": _split(found.shares_at_end)},
        "knee_chance": found.knee_chance,
        **banded("knee", "cycle", knee_cycles),
    }


def _split(shares: Array) -> Mapping[str, float]:
    sei, plating, material = shares.round(3).tolist()
    return {"lli": round(1 - material, 3), "lam": material, "sei": sei, "plating": plating}
