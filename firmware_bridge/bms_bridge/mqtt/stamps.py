"""What a message's own time says: how old it is, and whether it is out of turn."""

import math
import re
from typing import Any, Literal, NamedTuple

import numpy as np

from bms_bridge.units import Unit

DATE_CLOCK = "mqtt date"
OWN_CLOCK = "mqtt device"
Kind = Literal["date", "own", "count"]
_EARLIEST_DATE_S = 1e9
_LATEST_DATE_S = 1e10
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,6})?)\d* ?(Z|UTC|([+-]\d\d):?(\d\d)?)?")
_DRIFT = 1e-3  # Between two crystals, with room to spare.
_STRAYS = 3
_MOST_TOPICS = 256


class Stamp(NamedTuple):
    """A date; seconds on the device's own clock; or a number of no known unit, which gives only the order."""

    value: float
    kind: Kind


def read_stamp(written: Any, unit: Unit) -> Stamp | None:
    if isinstance(written, str) and (found := _ISO.fullmatch(written)):
        return _of_text(found)
    try:
        number = float(written)
    except (TypeError, ValueError, OverflowError):
        return None
    if not math.isfinite(number):
        return None
    for scale in (unit.scale,) if unit.symbol else (1, 1e-3, 1e-6, 1e-9):
        if _EARLIEST_DATE_S < number * scale < _LATEST_DATE_S:
            return Stamp(number * scale, "date")
    return Stamp(number * unit.scale, "own" if unit.symbol else "count")


def _of_text(found: re.Match[str]) -> Stamp | None:
    try:
        local_s = int(np.datetime64(f"{found[1]}T{found[2]}", "us").astype(np.int64)) / 1e6
    except ValueError:
        return None
    zone_s = math.copysign(3600 * abs(int(found[4])) + 60 * int(found[5] or 0), float(found[4])) if found[4] else 0
    # With no zone it may be hours from ours, and before the device has been told the date it counts from 1970.
    return Stamp(local_s - zone_s, "date" if found[3] and local_s > _EARLIEST_DATE_S else "own")


class Order:
    """One device's stamps. No single one moves its clock back, or further ahead than the time that has passed."""

    def __init__(self, stale_s: float) -> None:
        self._stale_s = stale_s
        self._kind: Kind | None = None
        self._last: dict[str, float] = {}  # By topic.
        self._least_lag_s = math.inf  # Of an arrival behind its stamp, which is the two clocks' offset.
        self._lag_at_s = 0.0
        self._strays: list[float] = []

    def age_s(self, topic: str, stamp: Stamp, arrived_s: float, unix_s: float) -> float | None:
        """How long before its arrival it was measured; or None if it is out of turn. `unix_s` is the arrival's date."""
        value, kind = stamp
        lag_s = (unix_s if kind == "date" else arrived_s) - value
        least_s = self._least_lag_s + _DRIFT * (arrived_s - self._lag_at_s)
        if kind == "date":
            least_s = min(least_s, 0.0)
        last = self._last.get(topic, -math.inf)
        if self._kind is None:
            pass
        elif (kind == self._kind and value == last) or self.is_passed(topic, stamp, unix_s):
            return None
        elif kind != self._kind or value < last:
            if not self._borne_out(value, _STRAYS):
                return None
            self._last.clear()
            least_s = 0.0 if kind == "date" else math.inf
        elif kind != "count" and lag_s < least_s - self._stale_s and not self._borne_out(value, 2):
            return None
        if lag_s >= least_s - self._stale_s or kind == "count":
            self._strays.clear()
        if len(self._last) >= _MOST_TOPICS:
            self._last.clear()
        self._kind = kind
        self._last[topic] = value
        self._least_lag_s = min(least_s, lag_s)
        self._lag_at_s = arrived_s
        return 0.0 if kind == "count" else lag_s - self._least_lag_s

    def is_passed(self, topic: str, stamp: Stamp, unix_s: float) -> bool:
        """Whether a later date has come already. A clock goes back only from a date that is yet to come."""
        last = self._last.get(topic, -math.inf)
        return stamp.kind == self._kind == "date" and stamp.value < last <= unix_s + self._stale_s

    def _borne_out(self, value: float, needed: int) -> bool:
        rising = self._strays and value > self._strays[-1]
        self._strays = [*self._strays[-needed:], value] if rising else [value]
        return len(self._strays) >= needed
