"""The sign of a current that is written without one."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from bms_bridge.batch import Batch
from bms_bridge.cyclers.order import held, in_batches
from bms_bridge.options import Sign
from bms_bridge.tables.table import Table

_DISCHARGING = re.compile(r"^d$|dis_?ch|dch|(?<![a-z])d_?c[cvpr]|_dc$|rated$|放[电電]", re.I)
_CHARGING = re.compile(r"^c$|charg|ch[ag]|(?<![a-z])c_c[cvpr]|ratec$|充[电電]", re.I)
_CHARGE_TOLERANCE = 0.05
_LEAST_TOLERANCE_AH = 0.01  # The list of steps is rounded to this.

# A direction, 1 for charge and -1 for discharge, and the ampere-hours that passed.
Step = tuple[int, float]


class States:
    """Directions from a column of states. A current that has the right sign already keeps it."""

    def __init__(self) -> None:
        self._factors: dict[int, float] = {}  # By direction, once its first rows have shown their sign.

    def directed(self, current_a: np.ndarray, states: Sequence[str]) -> np.ndarray:
        known = {state: _direction(unicodedata.normalize("NFKC", state).strip()) for state in set(states)}
        directions = np.fromiter(map(known.__getitem__, states), int, len(states))
        for direction in (-1, 1):
            rows = directions == direction
            if direction not in self._factors and (total_a := np.nansum(current_a[rows])):
                self._factors[direction] = float(np.sign(total_a)) * direction
            current_a[rows] *= self._factors.get(direction, 1.0)
        return current_a


def _direction(state: str) -> int:
    if re.search(r"\b(not?|non)\b", state, re.I):
        return 0
    return -1 if _DISCHARGING.search(state) else 1 if _CHARGING.search(state) else 0


def listed_steps(preamble: str, pattern: str) -> list[Step]:
    """The steps in the title lines, with those that follow in one direction added up."""
    found = [
        (-1 if mode == "D" else 1, float(ah.replace(",", "."))) for mode, ah in re.findall(pattern, preamble, re.M)
    ]
    found = [step for step in found if step[1]]
    return [(way, sum(ah for _, ah in steps)) for way, steps in groupby(found, key=lambda step: step[0])]


def by_steps(table: Table, batches: Iterator[Batch | None], steps: list[Step], sign: Sign) -> Iterator[Batch]:
    """Rows do not say which step they belong to, so the charge that has passed must show it.

    `sign` is the one that the batches were read with. A file that has been given signs of its own keeps them.
    """
    columns = held(table, batches, "lists the directions of its current apart from the rows")
    if columns and not (columns["current_a"] * (1 if sign == "charge-positive" else -1) < 0).any():
        columns["current_a"] = np.abs(columns["current_a"])
        time_s, voltage_v, current_a = (np.nan_to_num(columns[name]) for name in Batch._fields[:3])
        step_v = np.diff(voltage_v, prepend=voltage_v[0])
        starts = (current_a > 0) & (np.r_[0, current_a[:-1]] == 0)
        with np.errstate(all="ignore"):
            passed_ah = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]).clip(0)) / 3600
            ways = _by_charge(steps, passed_ah, np.where(current_a > 0, step_v, np.nan), starts)
        if ways is None:
            ways = _by_voltage(voltage_v, current_a, starts)
            table.warnings.append(
                "The current has no sign, and the steps in the title lines do not account for its charge. "
                "Each load was given the direction in which it moved the voltage; check them."
            )
        columns["current_a"] = columns["current_a"] * ways + 0.0
    yield from in_batches(columns)


def _by_charge(steps: list[Step], passed_ah: np.ndarray, step_v: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    """Near the end of each step's charge, the turn is where the voltage jumps the new way, if possible from rest."""
    if not steps:
        return None
    listed_ah = sum(ah for _, ah in steps)
    scale = 1e-3 if listed_ah > 100 * passed_ah[-1] else 1.0  # The list does not say whether it is in mAh.
    ways = np.full(len(passed_ah), steps[0][0])
    turn = 0
    for (_, ah), (way, _) in pairwise(steps):
        allowed_ah = max(_CHARGE_TOLERANCE * ah, _LEAST_TOLERANCE_AH) * scale
        low, high = np.searchsorted(passed_ah, passed_ah[turn] + ah * scale + np.array([-allowed_ah, allowed_ah]))
        near = slice(max(low, turn + 1), high + 1)
        likeness = way * step_v[near] + starts[near] * 1e3 * (way * step_v[near] >= 0)
        if np.isnan(likeness).all():
            return None
        turn = near.start + int(np.nanargmax(likeness))
        ways[turn:] = way
    return ways


def _by_voltage(voltage_v: np.ndarray, current_a: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From the row before each load to its last row."""
    firsts = np.flatnonzero(starts)
    lasts = np.flatnonzero((current_a > 0) & (np.r_[current_a[1:], 0] == 0))
    ways = np.where(voltage_v[lasts] > voltage_v[(firsts - 1).clip(0)], 1, -1)
    return np.r_[1, ways][np.cumsum(starts)]
