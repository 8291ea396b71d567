"""From signals that each arrive at their own pace to readings at a steady one."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import repeat
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

VOLTAGE, CURRENT = "voltage_v", "current_a"
CELL, TEMPERATURE = "cell_v.", "temperature_c."  # Followed by a number from 1.
PROBE = "probe_c."  # Numbered with the temperatures, but no part of their mean.
CELL_MIN, CELL_MAX = "cell_min_v", "cell_max_v"
BMS_SOC = "bms_soc"
PROTECTION = "protection."  # Followed by a name. 1.0 while tripped, and else 0.0.
WARNING = "warning."  # The same for a BMS's advisory level.
CHARGE_SWITCH = "charge_switch"  # 1.0 while closed or allowed, and else 0.0.
DISCHARGE_SWITCH = "discharge_switch"
REMAINING = "bms_remaining_ah"
BMS_SOH = "bms_soh"
SWITCH_TEMPERATURE = "bms_switch_temperature_c"  # Neither of these two is a cell's, so neither is a probe.
AMBIENT_TEMPERATURE = "bms_ambient_temperature_c"
MAX_CELLS = 1024
_WATCHED = (CELL, CELL_MIN, CELL_MAX, TEMPERATURE, PROBE, PROTECTION, WARNING, CHARGE_SWITCH, DISCHARGE_SWITCH)
_JITTER = 0.9  # This share of a period counts as one, so that a frame that is a little early still gives a reading.

# What one frame says, by signal. None is the device's own "not available".
Values = dict[str, float | None]


def tripped_value(name: str) -> float | None:
    """The value at which a flag tells of trouble, or None for a signal that is no flag."""
    if name.startswith((PROTECTION, WARNING)):
        return 1.0
    return 0.0 if name in (CHARGE_SWITCH, DISCHARGE_SWITCH) else None


class Layout(NamedTuple):
    """Signals' names by kind. Cells and probes stand at their number less 1, with "" where a number is skipped."""

    cells: tuple[str, ...]
    probes: tuple[str, ...]
    flags: tuple[str, ...]


@lru_cache(maxsize=256)
def layout_of(names: tuple[str, ...]) -> Layout:
    """Cached, as a source has the same names in reading after reading."""
    unique = dict.fromkeys(names)
    probes = _by_number(unique, TEMPERATURE) | _by_number(unique, PROBE)
    # Probes that have a name and no number follow, in the order in which they first came.
    named = [name for name in unique if name.startswith((TEMPERATURE, PROBE))]
    named = [name for name in named if not name.partition(".")[2].isdecimal()]
    flags = tuple(name for name in unique if tripped_value(name) is not None)
    return Layout(_in_place(_by_number(unique, CELL)), (*_in_place(probes), *named), flags)


def _by_number(names: Iterable[str], prefix: str) -> dict[int, str]:
    ends = {name: name[len(prefix) :] for name in names if name.startswith(prefix)}
    return {int(end): name for name, end in ends.items() if end.isdecimal() and int(end) <= MAX_CELLS}


def _in_place(names: dict[int, str]) -> tuple[str, ...]:
    first = 0 if 0 in names else 1  # Some devices count from 0.
    return tuple(names.get(number, "") for number in range(first, max(names, default=0) + 1))


class Reading(NamedTuple):
    """What a source knows at `time_s`. A signal that is stale or unknown is None or absent.

    Attributes:
        time_s: The time on `clock`.
        voltage_v: The mean voltage since the reading before.
        current_a: The mean current since the reading before. Positive charges.
        signals: The latest value of every fresh signal, by name.
        ages_s: The age of every signal, fresh or stale.
        clock: Empty for the monotonic clock, or else the name of the source's own.
    """

    time_s: float
    voltage_v: float | None
    current_a: float | None
    signals: Mapping[str, float] = MappingProxyType({})
    ages_s: Mapping[str, float] = MappingProxyType({})
    clock: str = ""

    @property
    def temperatures_c(self) -> list[float]:
        return [value for name, value in self.signals.items() if name.startswith(TEMPERATURE)]

    @property
    def cells_v(self) -> dict[int, float]:
        """By the cell's number."""
        return {int(name[len(CELL) :]): value for name, value in self.signals.items() if name.startswith(CELL)}

    @property
    def bms_soc(self) -> float | None:
        """The device's own SoC from 0 to 1, or None where it gives none, a stale one or one out of range."""
        soc = self.signals.get(BMS_SOC)
        return soc if soc is not None and 0 <= soc <= 1 else None

    @property
    def cell_voltages_v(self) -> np.ndarray | None:
        """Each cell's voltage, at its number less 1, with NaN for unknown. None if none is known."""
        if not (names := self._layout().cells):
            return None
        cells_v = np.fromiter(map(self.signals.get, names, repeat(math.nan)), float, len(names))
        return None if np.isnan(cells_v).all() else cells_v

    @property
    def cell_min_v(self) -> float | None:
        """The lowest cell's voltage, where the device itself reports it."""
        return self.signals.get(CELL_MIN)

    @property
    def cell_max_v(self) -> float | None:
        """The highest cell's voltage, likewise."""
        return self.signals.get(CELL_MAX)

    @property
    def probes_c(self) -> tuple[float, ...]:
        """Every probe, at its number less 1, with NaN for one that has vanished."""
        return tuple([self.signals.get(name, math.nan) for name in self._layout().probes])

    @property
    def flags(self) -> Mapping[str, float]:
        """The protections, warnings and switches among the signals."""
        return {name: self.signals[name] for name in self._layout().flags if name in self.signals}

    def _layout(self) -> Layout:
        # The stale signals too, so that they keep their places.
        return layout_of((*self.ages_s, *self.signals))


class Sampler:
    """Each current counts for the time since the one before, so the readings carry the frames' charge.

    A flag that trips in any frame is tripped in the next reading, even if a later frame has cleared it.
    """

    def __init__(self, period_s: float, stale_s: float) -> None:
        self._period_s, self._stale_s = period_s, stale_s
        self._latest: dict[str, tuple[float, float | None]] = {}
        self._sent_s = self._counted_s = -math.inf
        self._charge_a_s = self._volt_s = self._span_s = 0.0
        self._trips_at: dict[str, float] = {}  # By flag, the value that tells of trouble.
        self._tripped: dict[str, float] = {}  # Since the last reading.
        self._reported: dict[str, float] = {}  # Tripped in the last reading.
        self._tripped_s = -math.inf
        self._idle_s = -math.inf  # The time of the last reading with no voltage or current.
        self._idle_due_s: float | None = None

    def add(self, time_s: float, values: Values) -> Reading | None:
        if time_s < self._counted_s or time_s < self._idle_s:  # The source's own clock has started over.
            self._latest.clear()
            self._sent_s = self._counted_s = self._idle_s = -math.inf
            self._idle_due_s = None
        for name, value in values.items():
            if name not in self._latest and (trips_at := tripped_value(name)) is not None:
                self._trips_at[name] = trips_at
            if name in self._trips_at and value == self._trips_at[name]:
                self._tripped[name] = self._trips_at[name]
                self._tripped_s = time_s
            self._latest[name] = time_s, value if value is None or math.isfinite(value) else None
        if CURRENT not in values and (VOLTAGE not in values or self._fresh(CURRENT, time_s) is not None):
            return None
        voltage_v, current_a = self._fresh(VOLTAGE, time_s), self._fresh(CURRENT, time_s)
        if voltage_v is None and current_a is None:
            return None
        step_s, self._counted_s = time_s - self._counted_s, time_s
        if step_s > self._stale_s or current_a is None:
            self._charge_a_s = self._volt_s = self._span_s = 0.0
        else:
            self._charge_a_s += current_a * step_s
            self._volt_s += (math.nan if voltage_v is None else voltage_v) * step_s
            self._span_s += step_s
        return self._reading(time_s) if time_s - self._sent_s >= _JITTER * self._period_s else None

    def idle(self, time_s: float) -> Reading | None:
        """A reading with no voltage or current, while only flags, probes or cells arrive. The alarms need those.

        The first waits for a period, as a device that has just been heard may not have come to its current yet.
        """
        measured = self._fresh(VOLTAGE, time_s) is not None or self._fresh(CURRENT, time_s) is not None
        if measured or not self._has_news(time_s):
            if measured or time_s - self._idle_s > self._stale_s:
                self._idle_due_s = None
            return None
        if self._idle_due_s is None:
            self._idle_due_s = time_s + _JITTER * self._period_s
        if time_s < self._idle_due_s:
            return None
        self._idle_s = time_s
        self._idle_due_s = time_s + _JITTER * self._period_s
        self._span_s = 0.0
        return self._reading(time_s)

    def _has_news(self, time_s: float) -> bool:
        return any(
            seen_s > self._sent_s and name.startswith(_WATCHED) and self._fresh(name, time_s) is not None
            for name, (seen_s, _) in self._latest.items()
        )

    def flush(self) -> Reading | None:
        """The part of a period that is left at the end of a log, or a flag that tripped after the last current."""
        if self._tripped.keys() - self._reported.keys() and self._tripped_s > self._counted_s:
            return self._reading(self._tripped_s)
        return self._reading(self._counted_s) if self._span_s else None

    def _fresh(self, name: str, time_s: float) -> float | None:
        seen_s, value = self._latest.get(name, (-math.inf, None))
        return value if time_s - seen_s <= self._stale_s else None

    def _reading(self, time_s: float) -> Reading:
        signals = {name: value for name in self._latest if (value := self._fresh(name, time_s)) is not None}
        signals |= self._tripped
        self._reported = self._tripped
        self._tripped = {}
        voltage_v, current_a = signals.get(VOLTAGE), signals.get(CURRENT)
        if self._span_s:
            current_a = _mean(self._charge_a_s, self._span_s)
            voltage_v = voltage_v if math.isnan(self._volt_s) else _mean(self._volt_s, self._span_s)
        self._sent_s, self._charge_a_s, self._volt_s, self._span_s = time_s, 0.0, 0.0, 0.0
        ages_s = {name: time_s - seen_s for name, (seen_s, _) in self._latest.items()}
        return Reading(time_s, voltage_v, current_a, signals, ages_s)


def _mean(total: float, span_s: float) -> float:
    return round(total / span_s, 9)


def numbered(prefix: str, values: list[float] | list[float | None], first: int = 1) -> Values:
    return {f"{prefix}{number}": value for number, value in enumerate(values, first)}
