"""One clock for a pack's whole life, made from source clocks that restart, jump and get replaced."""

from dataclasses import dataclass
from typing import NamedTuple

from bms_bridge import Reading, clock
from bms_bridge.mqtt.stamps import DATE_CLOCK
from bms_runtime.signals.clock import UNKNOWN_GAP_S, follows_leap
from bms_runtime.signals.tuning import LATEST_S, LEAP_S, NEW_CLOCK_S

_LONGEST_GAP_S = 100 * 86_400.0
_STRAY_READINGS = 3


class Tick(NamedTuple):
    """`silence_s` is the time before it in which nothing was measured."""

    time_s: float
    silence_s: float


@dataclass
class Timeline:
    """Where the last reading lay: on the pack's clock, on its source's, in its file, and by the date."""

    time_s: float = 0.0
    clock: str | None = None
    source_s: float = 0.0
    row: float = 0.0
    unix_s: float = 0.0
    behind: int = 0  # Readings in a row that lay behind the source's clock.
    leap_s: float | None = None  # Of a reading that lay far ahead.

    def has_seen(self, reading: Reading) -> bool:
        """A file is read from its start after every restart."""
        return reading.clock == self.clock and 0 < reading.signals.get("row", 0.0) <= self.row

    def repeats(self, reading: Reading) -> bool:
        return reading.clock == self.clock and reading.time_s == self.source_s

    def place(self, reading: Reading, stale_s: float, waited_s: float | None) -> Tick | None:
        """None for a reading whose time is of no use. `waited_s` is the time since the last, if this run saw it."""
        name = reading.clock or clock.boot()
        row = reading.signals.get("row", 0.0)
        source_s = reading.time_s if reading.clock else reading.time_s + clock.asleep_s()
        step_s = source_s - self.source_s
        same = name == self.clock
        if not abs(source_s) <= LATEST_S or (same and self._strays(source_s, step_s)):
            self.row = row if same else self.row
            return None
        rotated = row and self.row and 0 < step_s <= stale_s
        if self.clock is None:
            # A log's own times are kept, so that its estimates can be laid beside it.
            step_s = max(source_s - self.time_s, 0) if reading.clock else 0.0
            silence_s = 0.0
        elif (same and 0 < step_s <= NEW_CLOCK_S) or rotated:
            silence_s = step_s if not row and (step_s > stale_s or waited_s is None) else 0.0
        elif waited_s is not None and not same:
            step_s = silence_s = max(waited_s, 1.0)
        else:
            # A board with no clock chip wakes at the date when it went down, so the date can only lengthen a gap.
            step_s = silence_s = min(max(clock.unix_s() - self.unix_s, UNKNOWN_GAP_S), _LONGEST_GAP_S)
        self.time_s += step_s
        self.clock = name
        self.source_s = source_s
        self.row = row
        self.unix_s = clock.unix_s()
        self.behind = 0
        self.leap_s = None
        return Tick(self.time_s, silence_s)

    def _strays(self, source_s: float, step_s: float) -> bool:
        """No single reading moves the clock back, or far ahead."""
        if step_s > LEAP_S and not follows_leap(self.leap_s, source_s):
            self.leap_s = source_s
            return True
        only_rises = self.clock == DATE_CLOCK and self.source_s <= clock.unix_s()
        strays = step_s == 0 or (step_s < 0 and (only_rises or self.behind < _STRAY_READINGS))
        self.behind += strays and step_s < 0
        return strays
