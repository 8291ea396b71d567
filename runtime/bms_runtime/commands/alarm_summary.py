"""The alarms and the suspect cells of a replay, in words."""

from collections import Counter
from dataclasses import dataclass

from bms_runtime.alarms.names import ALARMS, MEANINGS
from bms_runtime.diagnostics.findings import CAUSES
from bms_runtime.estimate import Estimate

_MOST_SUSPECTS = 3


@dataclass
class _History:
    first_s: float | None
    times: int = 0
    cleared_s: float | None = None


class AlarmSummary:
    def __init__(self) -> None:
        self._alarms = ""
        self._histories: dict[str, _History] = {}
        self._flags: set[str] = set()
        self._named: Counter[int] = Counter()
        self._first: dict[int, Estimate] = {}
        self._last: dict[int, Estimate] = {}

    def add(self, estimate: Estimate) -> None:
        if estimate.alarms != self._alarms:
            before = set(self._alarms.split("; "))
            now = set(estimate.alarms.split("; "))
            for name in now - before - {""}:
                self._histories.setdefault(name, _History(estimate.time_s)).times += 1
            for name in before - now - {""}:
                self._histories[name].cleared_s = estimate.time_s
            self._alarms = estimate.alarms
        if estimate.bms_flags:
            self._flags.update(estimate.bms_flags.split("; "))
        if cell := estimate.suspect_cell:
            self._named[cell] += 1
            self._first.setdefault(cell, estimate)
            self._last[cell] = estimate

    def lines(self) -> list[str]:
        lines = []
        if self._histories:
            lines += ["\nAlarms:", *(self._of_alarm(name) for name in reversed(ALARMS) if name in self._histories)]
        if self._flags:
            lines.append(f"\n{self._of_flags()}")
        if self._named:
            lines += ["\nSuspect cells:", *(self._of_cell(*pair) for pair in self._named.most_common(_MOST_SUSPECTS))]
        return lines

    def findings(self) -> list[str]:
        """What `lines` says, with each finding as one line that stands alone."""
        found = [f"Alarm {self._of_alarm(name)}" for name in reversed(ALARMS) if name in self._histories]
        found += [f"Suspect {self._of_cell(*pair)}" for pair in self._named.most_common(_MOST_SUSPECTS)]
        found += [self._of_flags()] * bool(self._flags)
        return [" ".join(line.split()) for line in found]

    def _of_alarm(self, name: str) -> str:
        history = self._histories[name]
        end = "still raised" if name in self._alarms.split("; ") else f"cleared at {_time(history.cleared_s)}"
        again = f", {history.times:,} times in all" if history.times > 1 else ""
        return f"  {name}: {MEANINGS[name]}.\n      Raised at {_time(history.first_s)}{again}; {end}."

    def _of_flags(self) -> str:
        return f"The BMS itself reported: {', '.join(sorted(self._flags))}."

    def _of_cell(self, cell: int, samples: int) -> str:
        last = self._last[cell]
        assert last.suspect_cause
        return (
            f"  cell {cell}, {last.suspect_cause}: {CAUSES[last.suspect_cause]}.\n"
            f"      It costs about {last.suspect_cost_ah:.2g} Ah. "
            f"Named in {samples:,} samples, from {_time(self._first[cell].time_s)} to {_time(last.time_s)}."
        )


def _time(time_s: float | None) -> str:
    return "an unknown time" if time_s is None else f"{time_s:,.0f} s"
