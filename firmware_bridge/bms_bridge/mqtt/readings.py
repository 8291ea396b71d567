"""From one pack's signals, whole or one at a time, to readings. It reads no clock."""

import math
from collections import deque

from bms_bridge.mqtt.stamps import DATE_CLOCK, OWN_CLOCK, Order, Stamp
from bms_bridge.sampler import CURRENT, VOLTAGE, Reading, Sampler, Values

_SETTLE_S = 0.25  # The topics of one measurement come within this.
_HELD_EVERY_S = 1.0
_RECENT = 32
_WARNED_S = 60.0
_CLOCKS = {"date": DATE_CLOCK, "own": OWN_CLOCK}


class Readings:
    """A message with voltage and current is a reading, at its own time if it has one. Others are gathered into one.

    Args:
        stale_s: After this long a value is unknown, and a message is late.
        hold_s: Where only changes are published, how long a value stays good instead.
    """

    def __init__(self, stale_s: float, hold_s: float | None) -> None:
        self._stale_s = stale_s
        self._hold_s = hold_s
        self._order = Order(stale_s)
        self._recent: deque[int] = deque(maxlen=_RECENT)
        self._sampler = Sampler(0.0, stale_s)
        self._clock = ""
        self._time_s = -math.inf  # Of the last frame, on that clock.
        self._whole_s = -math.inf
        self._heard_s = -math.inf
        self._gathered: Values = {}
        self._gathered_s = 0.0
        self._held: dict[str, tuple[float, float | None]] = {}
        self._last = Reading(math.nan, None, None)
        self._late_s = -math.inf
        self._out_of_turn = 0
        self._found: list[tuple[Reading, float]] = []  # Each with when it was measured, on our clock.

    @property
    def is_waiting(self) -> bool:
        """Whether the passing of time alone may complete a reading."""
        return bool(self._gathered or self._held)

    def warnings(self, now_s: float) -> list[str]:
        found = []
        if now_s - self._late_s < _WARNED_S:
            found.append(
                "Messages are late by their own time, so do not count as live. "
                "If the device's clock or ours is wrong, set it, or use clock = 'host'."
            )
        if self._out_of_turn > _RECENT // 4:
            found.append("The messages' time does not advance, so they are left out. Mend it, or use clock = 'host'.")
        return found

    def add(self, topic: str, values: Values, stamp: Stamp | None, arrived_s: float, unix_s: float) -> None:
        age_s: float | None = 0.0
        if stamp:
            mark = hash((topic, stamp, *values.values()))
            if mark in self._recent:
                self._out_of_turn += 1
                return
            self._recent.append(mark)
            age_s = self._order.age_s(topic, stamp, arrived_s, unix_s)
        whole = VOLTAGE in values and CURRENT in values
        clock = _CLOCKS.get(stamp.kind) if stamp and whole else None
        late = age_s is not None and age_s > self._stale_s
        if late:
            self._late_s = arrived_s
        elif clock and age_s is not None:
            self._late_s = -math.inf
        self._out_of_turn = self._out_of_turn + 1 if age_s is None else 0
        if age_s is None or (late and not clock):
            is_history = late or (stamp and self._order.is_passed(topic, stamp, unix_s))
            return None if is_history else self._overhear(values)
        if whole:
            values = self._gathered | values
            self._gathered = {}
            self._whole_s = arrived_s
            self._heard_s = arrived_s - age_s
            return self._frame(clock or "", stamp.value if stamp and clock else arrived_s, values)
        if arrived_s - self._gathered_s > _SETTLE_S or not values.keys().isdisjoint(self._gathered):
            self._flush()
        if not self._gathered:
            self._gathered_s = arrived_s
        self._gathered |= values

    def take(self, now_s: float, added_s: float) -> list[Reading]:
        """Those that are complete, given that all that arrived before `added_s` has been added."""
        if added_s - self._gathered_s > _SETTLE_S:
            self._flush()
        due = not self._clock and not self._gathered and added_s - self._time_s >= _HELD_EVERY_S
        if self._hold_s and due and added_s - self._heard_s <= self._stale_s:
            self._frame("", added_s, {})
        found = self._found
        self._found = []
        return [_older(reading, now_s - measured_s) for reading, measured_s in found]

    def _flush(self) -> None:
        values = self._gathered
        if not values:
            return
        self._gathered = {}
        if self._clock and self._gathered_s - self._whole_s <= self._stale_s:
            self._sampler.add(self._time_s, {name: values[name] for name in values.keys() - {VOLTAGE, CURRENT}})
        else:
            self._heard_s = self._gathered_s
            self._frame("", self._gathered_s, values)

    def _frame(self, clock: str, time_s: float, values: Values) -> None:
        if clock != self._clock:
            self._sampler = Sampler(0.0, self._stale_s)
            self._held = {}
        elif not clock:
            time_s = max(time_s, self._time_s)
        if self._hold_s:
            values = self._with_held(time_s, values, self._hold_s)
        self._clock = clock
        self._time_s = time_s
        if reading := self._sampler.add(time_s, values) or self._sampler.idle(time_s):
            self._last = Reading(*reading[:5], clock)
            self._found.append((self._last, self._heard_s))

    def _with_held(self, time_s: float, values: Values, hold_s: float) -> Values:
        """A new voltage or current holds from now on, so the time up to now still has the old ones."""
        held = {name: value for name, (since_s, value) in self._held.items() if time_s - since_s <= hold_s}
        self._held |= {name: (time_s, value) for name, value in values.items()}
        unbroken = time_s - self._time_s <= self._stale_s
        before = {name: held[name] for name in (VOLTAGE, CURRENT) if unbroken and held.get(name) is not None}
        return held | values | before

    def _overhear(self, values: Values) -> None:
        """At the time of the last reading it moves no estimate, but the alarms hear of it."""
        signals = {name: value for name, value in {**self._last.signals, **values}.items() if value is not None}
        reading = self._last._replace(voltage_v=signals.get(VOLTAGE), current_a=signals.get(CURRENT), signals=signals)
        self._found.append((reading, self._heard_s))


def _older(reading: Reading, by_s: float) -> Reading:
    by_s = max(by_s, 0.0)
    return Reading(*reading[:4], {name: age_s + by_s for name, age_s in reading.ages_s.items()}, reading.clock)
