"""Whether a log's values make physical sense together. What does not is most often a misread."""

from collections import Counter

import numpy as np

from bms_bridge.batch import Batch
from bms_bridge.sampler import CELL_MAX, CELL_MIN, layout_of

HIGHEST_V = 1500.0
_HIGHEST_A = 5000.0
_TEMPERATURES_C = (-60.0, 130.0)
_LONGEST_STEP_S = 1800.0  # The estimator counts no charge across a longer one.
_LARGEST_AH = 50_000.0
_FASTEST_EMPTYING_S = 20.0
_LEAST_ROWS = 10
_LEAST_SOC = 0.05
_RUN_ROWS = 512  # Of each batch. A misread spoils all rows alike, so these show it at a small cost.

# By finding: the share of the rows that it takes, and what is then said.
_FINDINGS = {
    "volts": (0.2, f"Many voltages are over {HIGHEST_V:g} V. If they are millivolts, give --voltage-unit mV."),
    "amperes": (0.2, f"Many currents are over {_HIGHEST_A:g} A. If they are milliamperes, give --current-unit mA."),
    "degrees": (
        0.5,
        "Most temperatures are beyond what a battery bears. Check --temperature-column and --temperature-unit.",
    ),
    "steps": (
        0.5,
        "Most rows are over half an hour apart, too far to count charge. "
        "If the time is in a smaller unit, such as microseconds, give --time-unit.",
    ),
    "turns": (
        0.5,
        "The voltage jumps back and forth from row to row, as if several batteries took turns. "
        "Choose one with --battery COLUMN=VALUE.",
    ),
    "cells": (
        0.5,
        "The cells' voltages do not fit the pack's. Check --voltage-column and --voltage-unit, and the cells' units.",
    ),
}


class Sense:
    """Takes readable rows in order, and holds only counts and sums."""

    def __init__(self) -> None:
        self._found: Counter[str] = Counter()
        self._looked: Counter[str] = Counter()
        self._signs: set[float] = set()
        self._loads: Counter[float] = Counter()  # By the way that the voltage went from rest, against the current's.
        self._soc_moved = 0.0
        self._soc_moved_with = 0.0
        self._soc_ah = 0.0
        self._soc_s = 0.0
        self._soc_net = 0.0

    @np.errstate(all="ignore")
    def add(self, batch: Batch, net_ah: np.ndarray, counted: np.ndarray) -> None:
        """`net_ah` is the charge of the step that ends at each row, and `counted` is false where that is a gap."""
        time_s, voltage_v, current_a, temperature_c = (values[:_RUN_ROWS] for values in batch[:4])
        self._count("volts", np.abs(voltage_v) > HIGHEST_V)
        self._count("amperes", np.abs(current_a[current_a != 0]) > _HIGHEST_A)
        known_c = temperature_c[np.isfinite(temperature_c)]
        self._count("degrees", (known_c < _TEMPERATURES_C[0]) | (known_c > _TEMPERATURES_C[1]))
        self._count("steps", np.diff(time_s) > _LONGEST_STEP_S)
        self._count("turns", _takes_turns(voltage_v))
        if batch.signals:
            self._count("cells", _misfit(voltage_v, {name: one[:_RUN_ROWS] for name, one in batch.signals.items()}))
        if len(self._signs) < 2:
            self._weigh_loads(batch.voltage_v, batch.current_a)
        if batch.bms_soc is not None:
            self._weigh_soc(batch.time_s, batch.bms_soc, net_ah, counted)

    def _count(self, finding: str, rows: np.ndarray) -> None:
        self._found[finding] += np.count_nonzero(rows)
        self._looked[finding] += len(rows)

    def _weigh_loads(self, voltage_v: np.ndarray, current_a: np.ndarray) -> None:
        self._signs |= {float(np.sign(end)) for end in (current_a.min(), current_a.max()) if end}
        starts = np.flatnonzero((current_a[:-1] == 0) & (np.abs(current_a[1:]) > 0.2 * np.abs(current_a).max()))
        step_v = voltage_v[starts + 1] - voltage_v[starts]
        self._loads.update(np.sign(step_v[np.abs(step_v) > 2e-3 * np.abs(voltage_v[starts])]).tolist())

    def _weigh_soc(self, time_s: np.ndarray, soc: np.ndarray, net_ah: np.ndarray, counted: np.ndarray) -> None:
        moved = np.diff(soc)
        usable = counted[1:] & (np.abs(moved) < _LEAST_SOC)  # A greater step is the BMS correcting itself.
        moved = moved[usable]
        net_ah = net_ah[1:][usable]
        self._soc_moved += float(np.abs(moved).sum())
        self._soc_moved_with += float(moved @ np.sign(net_ah))
        self._soc_ah += float(np.abs(net_ah).sum())
        self._soc_s += float(np.diff(time_s)[usable].clip(0).sum())
        self._soc_net += float(moved.sum())

    @property
    def lacks_a_sign(self) -> bool:
        """Whether a current of one sign both raises and lowers the voltage."""
        return len(self._signs) == 1 and 4 * min(self._loads[1], self._loads[-1]) >= max(self._loads.total(), 1)

    @property
    def soc_disagrees(self) -> bool:
        """Whether the BMS's SoC mostly moves against the current."""
        return self._soc_moved > _LEAST_SOC and self._soc_moved_with < -0.5 * self._soc_moved

    def has_found(self, finding: str) -> bool:
        looked = self._looked[finding]
        return looked >= _LEAST_ROWS and self._found[finding] > _FINDINGS[finding][0] * looked

    def warnings(self) -> list[str]:
        found = [text for finding, (_, text) in _FINDINGS.items() if self.has_found(finding)]
        if self.lacks_a_sign:
            found.append(
                "The current never changes sign, but some loads raise the voltage and others lower it. "
                "Export it with its sign, or with a column of states such as C and D."
            )
        if self._soc_moved > _LEAST_SOC and self._soc_ah > _LARGEST_AH * self._soc_moved:
            found.append(
                f"The current and the BMS's SoC make this a battery of {self._soc_ah / self._soc_moved:,.0f} Ah. "
                "Check --time-unit and --current-unit."
            )
        if self._looked["steps"] >= _LEAST_ROWS and abs(self._soc_net) > max(0.2, self._soc_s / _FASTEST_EMPTYING_S):
            found.append("The BMS's SoC moves faster than any battery can. Check --time-unit and --soc-column.")
        return found


def _takes_turns(voltage_v: np.ndarray) -> np.ndarray:
    """For each row, whether it is far from the row before and yet close to one a few rows back."""
    if len(voltage_v) < _LEAST_ROWS:
        return np.empty(0, bool)
    now_v = voltage_v[4:]
    step_v, *back_v = (np.abs(now_v - voltage_v[4 - lag : -lag]) for lag in range(1, 5))
    far = step_v > 3e-3 * np.abs(now_v)
    return max((far & (step_v > 4 * one_v) for one_v in back_v), key=np.count_nonzero)


def _misfit(pack_v: np.ndarray, signals: dict[str, np.ndarray]) -> np.ndarray:
    """For each row with cells. They may be only some of the pack's, or make up several strings in parallel."""
    names = [name for name in layout_of(tuple(signals)).cells if name]
    ends = [signals[name] for name in (*names, CELL_MIN, CELL_MAX) if name in signals]
    if not ends:
        return np.empty(0, bool)
    highest_v = np.fmax.reduce(ends)
    strings = np.nansum([signals[name] for name in names], axis=0) / pack_v
    in_excess = (strings > 1.1) & (np.abs(strings - np.round(strings)) > 0.05 * strings)
    too_many = pack_v > 500 * highest_v
    return (in_excess | too_many | (highest_v > 1.1 * pack_v))[(highest_v > 0) & (pack_v > 0)]
