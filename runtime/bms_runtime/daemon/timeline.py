"""One clock for a pack's whole life, made from source clocks that restart, jump and get replaced."""

from dataclasses import dataclass
from typing import NamedTuple

from bms_bridge import Reading, clock
from bms_runtime.signals.clock import UNKNOWN_GAP_S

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
    behind: int = 0

    def place(self, reading: Reading, stale_s: float, waited_s: float | None) -> Tick | None:
        """None for a reading that is no news. `waited_s` is the time since the last one, if this run saw it."""
        name, row = reading.clock or clock.boot(), reading.signals.get("row", 0.0)
        source_s = reading.time_s if reading.clock else reading.time_s + clock.asleep_s()
        step_s, same = source_s - self.source_s, name == self.clock
        if same and 0 < row <= self.row:  # A file is read from its start after every restart.
            return None
        if same and step_s <= 0 and (step_s == 0 or self.behind < _STRAY_READINGS):
            self.row, self.behind = row, self.behind + (step_s < 0)
            return None
        rotated = row and self.row and 0 < step_s <= stale_s
        if self.clock is None:
            # A log's own times are kept, so that its estimates can be laid beside it.
            step_s, silence_s = max(source_s - self.time_s, 0) if reading.clock else 0.0, 0.0
        elif (same and step_s > 0) or rotated:
            silence_s = step_s if not row and (step_s > stale_s or waited_s is None) else 0.0
        elif waited_s is not None and not same:
            step_s = silence_s = max(waited_s, 1.0)
        else:
            # A board with no clock chip wakes at the date when it went down, so the date can only lengthen a gap.
            step_s = silence_s = min(max(clock.unix_s() - self.unix_s, UNKNOWN_GAP_S), _LONGEST_GAP_S)
        self.time_s += step_s
        self.clock, self.source_s, self.row, self.unix_s, self.behind = name, source_s, row, clock.unix_s(), 0
        return Tick(self.time_s, silence_s)
