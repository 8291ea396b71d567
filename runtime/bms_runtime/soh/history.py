"""What is known of one cell's ageing, and its capacity with the passing disturbances taken out."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median, median_low
from typing import NamedTuple

import numpy as np

from bms_runtime.util.arrays import Array, running_median

MIN_MEASUREMENTS = 5
QV_POINTS = 120
EARLY_CYCLES = 100  # The training sets have no later Q(V) curves.
RATES = ("charge_c_rate", "discharge_c_rate")
OPTIONAL = ("resistance_ohm", "temperature_c", "efficiency", "relaxation_drop_v", *RATES)  # The networks'.
AGEING_COLUMNS = ("days", "soc", "depth", "soh_sigma")  # Only the ageing model reads these.
MAX_EFFICIENCY_ERROR = 0.2  # Further from 1, a charge and a discharge did not cover the same range.
_DENSE_ROWS = 60
_LEAST_GAIN = 0.001
_RECOVERY_ROWS = 15  # What a rest gives back is mostly lost again within this many cycles.


@dataclass(frozen=True)
class CellKind:
    """A type of cell. A chemistry that the networks do not know counts as none of theirs."""

    chemistry: str
    nominal_capacity_ah: float


@dataclass(frozen=True)
class Curves:
    """Q(V), a row per `cycle`: the charge as a share of the nominal capacity, at rising voltages."""

    cycle: Array
    charge: Array
    discharging: bool

    def take(self, rows: slice | Array) -> "Curves":
        return Curves(self.cycle[rows], self.charge[rows], self.discharging)


class Since(NamedTuple):
    """The use since the latest measurement, with its mean conditions."""

    days: float = 0.0
    cycles: float = 0.0
    temperature_c: float = math.nan
    soc: float = math.nan


@dataclass(frozen=True)
class History:
    """One row per capacity measurement, in order. NaN marks what was not measured.

    Every row has a `cycle`, or none has; likewise `days`. Temperature and SoC are means over the time since the row
    before, and `depth` is the share of the capacity that a discharge drew.
    """

    cycle: Array
    soh: Array
    resistance_ohm: Array
    temperature_c: Array
    efficiency: Array  # Coulombic: the charge drawn over the charge put in.
    relaxation_drop_v: Array
    charge_c_rate: Array
    discharge_c_rate: Array
    days: Array
    soc: Array
    depth: Array
    soh_sigma: Array
    curves: Curves | None = None
    since: Since = field(default_factory=Since)

    @staticmethod
    def of(cycle: Array, soh: Array, **optional: Array) -> "History":
        columns = {name: optional.get(name, np.full(len(cycle), np.nan)) for name in (*OPTIONAL, *AGEING_COLUMNS)}
        return History(cycle, soh, curves=None, since=Since(), **columns)

    def take(self, rows: slice | Array) -> "History":
        """Select rows. Curves from after the last row go too."""
        cycle = self.cycle[rows]
        curves = self.curves.take(self.curves.cycle <= cycle[-1]) if self.curves and len(cycle) else None
        columns = {name: getattr(self, name)[rows] for name in ("soh", *OPTIONAL, *AGEING_COLUMNS)}
        return History(cycle, curves=curves, since=Since(), **columns)

    def without(self, *names: str) -> "History":
        return self.having({name: np.full(len(self.cycle), np.nan) for name in names})

    def having(self, columns: dict[str, Array]) -> "History":
        return replace(self, curves=self.curves, since=self.since, **columns)

    @property
    def timed(self) -> bool:
        return math.isfinite(self.days[-1])

    @property
    def counted(self) -> bool:
        return math.isfinite(self.cycle[-1])

    @cached_property
    def cycled(self) -> bool:
        """Whether the networks can read it: it has enough rows, and each is at a later cycle."""
        return len(self.cycle) >= MIN_MEASUREMENTS and bool((np.diff(self.cycle) > 0).all())

    @property
    def axis(self) -> Array:
        """What the rows advance in: cycles, or for a cell that has stood in storage, days."""
        return self.cycle if self.cycled or not self.timed else self.days

    def recent(self, name: str, default: float = math.nan) -> float:
        """The median of the latest positive values of an optional column."""
        values = getattr(self, name)
        known = values[values > 0][-15:].tolist()
        return median_low(known) if known else default

    @cached_property
    def smooth(self) -> Array:
        """SoH without spikes, also where a spike is the first or the latest measurement."""
        if len(self.soh) < MIN_MEASUREMENTS:  # Too few to tell a spike from a bend.
            return self.soh
        half = 2 if len(self.cycle) < _DENSE_ROWS else 4
        smooth = running_median(self.soh, 2 * half + 1)
        for edge in (slice(0, 3 * half + 1), slice(-1, -3 * half - 2, -1)):
            cycle = self.axis[edge]
            soh = self.soh[edge]
            later = cycle[:, None] > cycle
            slope = median(((soh[:, None] - soh)[later] / (cycle[:, None] - cycle)[later]).tolist())
            smooth[edge][:half] = median((soh - slope * cycle).tolist()) + slope * cycle[:half]
        return smooth

    @cached_property
    def settled(self) -> Array:
        """`smooth`, where a fading cell goes on at its mean rate until it has kept a gain for a while."""
        smooth = self.smooth
        axis = self.axis
        half = len(axis) // 2
        settled = smooth.copy()
        slope = (smooth[half:].mean() - smooth[:half].mean()) / (axis[half:].mean() - axis[:half].mean())
        if slope < 0:
            level = smooth - slope * axis
            for lag in range(1, min(half // 2, _RECOVERY_ROWS) + 1):
                gained = smooth[lag:] > smooth[:-lag] + _LEAST_GAIN
                np.minimum(settled[lag:], level[:-lag] + slope * axis[lag:], out=settled[lag:], where=gained)
        return settled


@dataclass(frozen=True)
class RatePlan:
    """C-rates from each `cycle` on. NaN keeps the cell's recent rate."""

    cycle: Array
    charge_c_rate: Array
    discharge_c_rate: Array

    def mean_c_rate(self, name: str, edges: Array, recent_c_rate: float) -> Array:
        """The mean between successive `edges`, so that a plan that changes often is not sampled by chance."""
        knots = np.r_[min(edges[0], self.cycle[0]) - 1, self.cycle, max(edges[-1], self.cycle[-1]) + 1]
        planned_c_rate = np.r_[recent_c_rate, getattr(self, name)]
        total = np.r_[0, np.cumsum(np.where(planned_c_rate > 0, planned_c_rate, recent_c_rate) * np.diff(knots))]
        # Cycle n runs from n - 1 to n.
        return np.diff(np.interp(edges, knots - 1, total)) / np.diff(edges)
