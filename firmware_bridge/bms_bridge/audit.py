"""Totals of a log, and the signs that it was read or recorded wrongly."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bms_bridge.batch import Batch, Log
from bms_bridge.gaps import Gaps
from bms_bridge.sampler import BMS_SOC, CELL_MAX, CELL_MIN, layout_of, tripped_value
from bms_bridge.sense import HIGHEST_V, Sense

_COUNTER_TOLERANCE = 0.05


class Audit:
    """Takes the batches in order, and holds only sums."""

    def __init__(self) -> None:
        self.rows = self.unreadable = self.stray_times = self.restarts = 0
        self._first: list[float] = []
        self._low, self._high = np.full(3, np.nan), np.full(3, np.nan)
        self._tail: np.ndarray | None = None
        self._held: np.ndarray | None = None
        self._extras: list[str] = []  # The signals in the last rows of each stack, after the counters.
        self._extra_low = np.empty(0)
        self._extra_high = np.empty(0)
        self._duration_s = self._charge_ah = self._discharge_ah = 0.0
        self._counted_ah = self._integrated_ah = 0.0
        self._least_count_ah = math.inf
        self._steps_with = self._steps_against = self._drift_v = 0.0
        self._gaps = Gaps()
        self._sense = Sense()

    @property
    def signals(self) -> list[str]:
        """The cells, probes and flags that have come so far."""
        return [name for name in self._extras if name != BMS_SOC]

    def tidied(self, batches: Iterable[Batch | None]) -> Iterator[Batch]:
        """Audit the batches, and yield their readable rows with stray times mended."""
        for batch in filter(None, batches):
            if tidy := self.add(batch):
                yield tidy
        if tidy := self.finish():
            yield tidy

    def add(self, batch: Batch) -> Batch | None:
        extras = {**batch.signals} if batch.bms_soc is None else {BMS_SOC: batch.bms_soc, **batch.signals}
        if new := extras.keys() - self._extras:
            self._widen([name for name in extras if name in new])
        unknown = np.broadcast_to(np.nan, len(batch.time_s))
        rows = np.stack([*batch[:4], *batch.counters_ah, *(extras.get(name, unknown) for name in self._extras)])
        readable = np.isfinite(rows[:3]).all(axis=0)
        if not readable.all():
            self.unreadable += int((~readable).sum())
            rows = rows[:, readable]
        rows = rows if self._held is None else np.hstack([self._held, rows])
        if not rows.size:
            return None
        # The last row waits, as only the next one tells a stray time from a clock that starts over.
        self._held, next_s = rows[:, -1:], rows[0, 1:].copy()
        return self._take(rows[:, :-1], next_s)

    def _widen(self, names: list[str]) -> None:
        unknown = np.full((len(names), 1), np.nan)
        self._extras += names
        self._extra_low = np.append(self._extra_low, unknown)
        self._extra_high = np.append(self._extra_high, unknown)
        self._held = None if self._held is None else np.vstack([self._held, unknown])
        self._tail = None if self._tail is None else np.vstack([self._tail, unknown])

    def finish(self) -> Batch | None:
        held, self._held = self._held, None
        return None if held is None else self._take(held, np.array([np.inf]))

    @np.errstate(all="ignore")
    def _take(self, rows: np.ndarray, next_s: np.ndarray) -> Batch | None:
        if not rows.size:
            return None
        joined = np.hstack([rows[:, :1] if self._tail is None else self._tail, rows])
        time_s, voltage_v, current_a = joined[:3]
        stray = np.flatnonzero((time_s[1:] < time_s[:-1]) & (next_s >= time_s[:-1]))
        time_s[stray + 1] = time_s[stray]
        step_s = np.diff(time_s)
        self.rows, self.stray_times = self.rows + len(step_s), self.stray_times + len(stray)
        self.restarts += int((step_s < 0).sum())
        self._first, self._tail = self._first or rows[1:4, 0].tolist(), joined[:, -1:]
        self._low = np.fmin(self._low, np.fmin.reduce(rows[1:4], axis=1))
        self._high = np.fmax(self._high, np.fmax.reduce(rows[1:4], axis=1))
        half_h = step_s.clip(0) / 7200
        first_extra = len(rows) - len(self._extras)
        counted_ah = _counted_ah(joined[4:first_extra]) if first_extra > 4 else None
        gaps = self._gaps.among(step_s, next_s[-1] - time_s[-1], current_a, counted_ah)
        half_h[gaps] = 0
        charging_a = current_a.clip(0)
        net_ah = (current_a[1:] + current_a[:-1]) * half_h
        charge_ah = (charging_a[1:] + charging_a[:-1]) * half_h
        self._duration_s += float(step_s.clip(0).sum())
        self._charge_ah += float(charge_ah.sum())
        self._discharge_ah += float((charge_ah - net_ah).sum())
        self._weigh_sign(voltage_v, current_a)
        if counted_ah is not None:
            self._compare_counters(counted_ah, net_ah)
        self._extra_low = np.fmin(self._extra_low, np.fmin.reduce(rows[first_extra:], axis=1))
        self._extra_high = np.fmax(self._extra_high, np.fmax.reduce(rows[first_extra:], axis=1))
        signals = dict(zip(self._extras, rows[first_extra:], strict=True))
        bms_soc = signals.pop(BMS_SOC, None)
        batch = Batch(*joined[:4, 1:])._replace(bms_soc=bms_soc, signals=signals)
        self._sense.add(batch, net_ah, ~gaps)
        return batch

    def _weigh_sign(self, voltage_v: np.ndarray, current_a: np.ndarray) -> None:
        step_v, step_a, peak_a = np.diff(voltage_v), np.diff(current_a), np.abs(current_a).max()
        sharp = (np.abs(step_a) > 0.1 * peak_a) & (np.abs(step_v) > 5e-4 * np.abs(voltage_v[1:]))
        products = step_v * step_a * sharp
        self._steps_with += float(products.clip(0).sum())
        self._steps_against -= float(products.clip(max=0).sum())
        loaded = np.abs(current_a[1:]) > 0.2 * peak_a
        self._drift_v += float((step_v * loaded) @ np.sign(current_a[1:]))

    def _compare_counters(self, steps_ah: np.ndarray, net_ah: np.ndarray) -> None:
        usable = np.isfinite(steps_ah)
        self._counted_ah += float(steps_ah[usable].sum())
        self._integrated_ah += float(np.abs(net_ah[usable]).sum())
        self._least_count_ah = steps_ah[usable & (steps_ah > 0)].min(initial=self._least_count_ah)

    def _span(self, *names: str) -> tuple[float, float]:
        among = [name in names for name in self._extras]
        low = np.fmin.reduce(self._extra_low[among], initial=np.nan)
        return low, np.fmax.reduce(self._extra_high[among], initial=np.nan)

    def totals(self) -> dict[str, Any]:
        cells, probes, flags = layout_of(tuple(self._extras))
        first = self._first or [math.nan] * 3
        totals = {
            "duration_s": self._duration_s,
            **{"v_first": first[0], "v_min": self._low[0], "v_max": self._high[0]},
            **{"i_first_a": first[1], "i_min_a": self._low[1], "i_max_a": self._high[1]},
            **{"temperature_min_c": self._low[2], "temperature_max_c": self._high[2]},
            **dict(zip(("bms_soc_min", "bms_soc_max"), self._span(BMS_SOC), strict=True)),
            **dict(zip(("cell_min_v", "cell_max_v"), self._span(*cells, CELL_MIN, CELL_MAX), strict=True)),
            **dict(zip(("probe_min_c", "probe_max_c"), self._span(*probes), strict=True)),
            **{"charge_ah": self._charge_ah, "discharge_ah": self._discharge_ah, "gap_s": self._gaps.total_s},
        }
        known = {name: float(f"{value:.12g}") if math.isfinite(value) else None for name, value in totals.items()}
        tripped = [name for name in flags if tripped_value(name) in self._span(name)]
        counts = {"cell_count": sum(map(bool, cells)), "probe_count": len(probes), "gaps": self._gaps.count}
        return {"rows": self.rows, **known, **counts, "tripped": tripped if flags else None}

    def warnings(self, log: Log) -> list[str]:
        """`log` tells how its sign was read and where its first flaw is."""
        found = self._sense.warnings()
        top_v = max(abs(self._low[0]), abs(self._high[0]))
        stepped = self._steps_with + self._steps_against > 0
        against = self._steps_against > 3 * self._steps_with or (not stepped and self._drift_v < -0.01 * top_v)
        if (against or self._sense.soc_disagrees) and not self._sense.lacks_a_sign:
            other = "charge" if log.sign == "discharge-positive" else "discharge"
            witness = "the voltage" if against else "the BMS's SoC"
            found.append(
                f"The sign of the current disagrees with {witness}, which falls where the current says charge. "
                f"If positive is {other} in this log, give --sign {other}-positive."
            )
        allowed_ah = max(_COUNTER_TOLERANCE * self._counted_ah, 2 * self._least_count_ah)
        if abs(self._integrated_ah - self._counted_ah) > allowed_ah:
            found.append(
                f"The current adds up to {self._integrated_ah:.4g} Ah, but the file's own counter to "
                f"{self._counted_ah:.4g} Ah. Check the units, and look for a rounded current or for gaps in the log."
            )
        if (self._low[0] > HIGHEST_V and not self._sense.has_found("volts")) or top_v < 0.01:
            found.append(f"No battery reads {top_v:.4g} V. Check the column and its unit (--voltage-unit).")
        if self.unreadable:
            first = f" The first is at {log.flaws[0]}." if log.flaws else ""
            found.append(f"Rows that lack a readable time, voltage or current: {self.unreadable:,}.{first}")
        if self.stray_times:
            found.append(f"Single rows whose time goes backwards: {self.stray_times:,}. Totals use the time before.")
        if self.restarts:
            found.append(
                f"Places where the time goes backwards and carries on from there: {self.restarts:,}. "
                "If the column is the time within a step, name another with --time-column."
            )
        return found


def _counted_ah(counters_ah: np.ndarray) -> np.ndarray:
    """What the file's own counters add in each step, whichever way and through their resets."""
    before_ah = counters_ah[:, :-1]
    after_ah = counters_ah[:, 1:]
    reset = np.abs(after_ah) < 0.5 * np.abs(before_ah)
    return np.abs(after_ah - before_ah * ~reset).sum(axis=0)
