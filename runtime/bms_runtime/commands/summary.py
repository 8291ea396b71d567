"""The readable account of a replay."""

from collections import Counter

from bms_bridge import InputError
from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.commands.alarm_summary import AlarmSummary
from bms_runtime.estimate import Estimate
from bms_runtime.util.wording import banded, duration, percent, whole


class Summary:
    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._statuses: Counter[str] = Counter()
        self._last: Estimate | None = None
        self.alarms = AlarmSummary()

    def add(self, estimate: Estimate) -> None:
        self._statuses[estimate.status] += 1
        self._last = estimate
        self.alarms.add(estimate)

    def check(self) -> None:
        """A log with no usable sample is bad input, not a result."""
        rejected = Counter({code: count for code, count in self.counts().items() if code in status.REJECTIONS})
        if rejected.total() == self.samples and status.THERMAL_EVENT not in rejected:
            code = rejected.most_common(1)[0][0]
            raise InputError(f"No sample could be used: {status.MEANINGS[code]}.{self._series_hint(code)}")

    @property
    def samples(self) -> int:
        return self._statuses.total()

    @property
    def last(self) -> Estimate:
        assert self._last is not None
        return self._last

    def heading(self) -> str:
        cell = self._cell
        return (
            f"{self.samples:,} samples of {cell.profile.name}, {cell.series}s{cell.parallel}p, "
            f"cut-off {cell.profile.cutoff_v:g} V per cell."
        )

    def facts(self) -> dict[str, str]:
        last = self.last
        return {
            "State of charge": banded(last.soc, last.soc_lo, last.soc_hi, percent),
            "End of discharge": banded(last.eod_s, last.eod_lo_s, last.eod_hi_s, duration),
            **_with_pauses(last),
            "State of health": banded(last.soh, last.soh_lo, last.soh_hi, percent),
            "Capacity": "unknown" if last.capacity_ah is None else f"{last.capacity_ah:.3f} Ah",
            "Resistance": "unknown" if last.resistance_ohm is None else f"{1000 * last.resistance_ohm:.1f} mOhm",
            "Cycles so far": f"{last.cycles:.1f}",
            "Cycles left": banded(last.rul_cycles, last.rul_lo_cycles, last.rul_hi_cycles, whole),
            "Days left": banded(last.rul_days, last.rul_lo_days, last.rul_hi_days, whole),
            "Status": last.status,
        }

    def text(self) -> str:
        lines = [
            self.heading(),
            "\nAt the last sample, with 10-90 % bands:",
            *(f"  {name:<18}{value}" for name, value in self.facts().items()),
            *self.alarms.lines(),
        ]
        if counts := self.counts():
            lines.append("\nSamples with a status:")
            lines += [f"  {count:>9,}  {code}: {status.MEANINGS[code]}" for code, count in counts.most_common()]
        return "\n".join(lines)

    def counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for joined, count in self._statuses.items():
            counts.update({code: count for code in joined.split("; ") if code != "ok"})
        return counts

    def _series_hint(self, code: str) -> str:
        if code != status.VOLTAGE_RANGE or self._last is None or self._last.voltage_v is None:
            return ""
        return f" The log reads {self._last.voltage_v:.4g} V and --series is {self._cell.series}."


def _with_pauses(last: Estimate) -> dict[str, str]:
    differs = last.eod_with_pauses_s and last.eod_with_pauses_s != last.eod_s
    return {"With its pauses": duration(last.eod_with_pauses_s)} if last.eod_with_pauses_s and differs else {}
