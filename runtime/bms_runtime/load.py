"""The load ahead, laid out over the charge that it will draw, so that minutes and days look alike."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_bridge.cyclers.plans import read_plan
from bms_runtime.arrays import Array


@dataclass(frozen=True)
class LoadAhead:
    """Per point of `charge` (a share of nominal): when it has been drawn, and the rates on the way there.

    Rates are magnitudes. A time is infinite where a plan never gets that far.
    """

    charge: Array
    time_s: Array
    mean_c: Array
    peak_c: Array
    planned: bool

    @staticmethod
    def steady(charge: Array, mean_c: float, peak_c: float) -> "LoadAhead":
        ones = np.ones_like(charge)
        return LoadAhead(charge, charge * 3600 / mean_c, mean_c * ones, peak_c * ones, planned=False)

    def time_at_s(self, charge: Array) -> Array:
        """Beyond the last point the last rate goes on."""
        beyond = np.maximum(charge - self.charge[-1], 0)
        return np.interp(charge, self.charge, self.time_s) + beyond * 3600 / self.mean_c[-1]

    def charge_at(self, time_s: float) -> float:
        beyond_s = max(time_s - self.time_s[-1], 0)
        return float(np.interp(time_s, self.time_s, self.charge) + beyond_s * self.mean_c[-1] / 3600)


class LoadPlan:
    """The pack's future current or power on the log's clock. Each value holds until the next time."""

    def __init__(
        self,
        time_s: Sequence[float] | Array,
        *,
        current_a: Sequence[float] | Array | None = None,
        power_w: Sequence[float] | Array | None = None,
    ) -> None:
        if (current_a is None) == (power_w is None):
            raise InputError("A load plan needs either current_a or power_w.")
        self._is_power = current_a is None
        self._time_s = np.array(time_s, dtype=float)
        self._draw = -np.array(power_w if self._is_power else current_a, dtype=float)
        if self._time_s.ndim != 1 or self._time_s.shape != self._draw.shape or not len(self._draw):
            raise InputError("A load plan needs one value for each time, and at least one.")
        bad = ~np.isfinite(self._time_s + self._draw) | (np.diff(self._time_s, prepend=-np.inf) < 0)
        if bad.any():
            raise InputError(f"Row {bad.argmax() + 1} of the load plan lacks a number or goes back in time. Mend it.")
        if not (self._draw > 0).any():
            raise InputError("The load plan never discharges. Positive values charge, so make a load negative.")

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "LoadPlan":
        """From a table with `Test Time / s` and either `Current / A` or `Power / W`."""
        time_s, kind, values = read_plan(Path(path))
        return LoadPlan(time_s, current_a=values) if kind == "current" else LoadPlan(time_s, power_w=values)

    def _ahead(self, now_s: float, charge: Array, headroom: float, one_c_a: float, one_c_w: Array) -> LoadAhead | None:
        """`one_c_w` is the pack's power at 1 C at each point. None before the plan begins."""
        first = int(np.searchsorted(self._time_s, now_s, side="right")) - 1
        if first < 0:
            return None
        one_c = one_c_w if self._is_power else np.full_like(charge, one_c_a)
        wanted = np.cumsum(np.diff(charge, prepend=0) * one_c * 3600)
        rows = 256
        while True:  # A plan may cover months; only the part up to empty is worth adding up.
            start_s = np.maximum(self._time_s[first : first + rows] - now_s, 0)
            draw = self._draw[first : first + rows]
            drawn = np.concatenate([[0], np.cumsum(draw[:-1] * np.diff(start_s))])
            drawn -= np.minimum(np.minimum.accumulate(drawn) + headroom * one_c[0] * 3600, 0)  # Full is full.
            if drawn.max() >= wanted[-1] or first + rows >= len(self._draw):
                break
            rows *= 4
        row = np.maximum(np.searchsorted(np.maximum.accumulate(drawn), wanted) - 1, 0)
        reached = draw[row] > 0
        time_s = np.where(reached, start_s[row] + (wanted - drawn[row]) / np.where(reached, draw[row], 1), np.inf)
        time_s[0] = 0.0
        peak = np.maximum(np.maximum.reduceat(draw, row)[:-1], draw[row[1:]])
        peak_c = np.maximum(peak / one_c[1:], 1e-3)
        with np.errstate(invalid="ignore"):
            mean_c = np.nan_to_num(np.diff(charge) * 3600 / np.diff(time_s)).clip(1e-3, peak_c)
        return LoadAhead(charge, time_s, np.r_[mean_c[0], mean_c], np.r_[peak_c[0], peak_c], planned=True)
