"""Whole rows from a log whose quantities each come at their own times."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bms_bridge.batch import Batch, Columns, concatenated
from bms_bridge.cyclers.order import in_batches
from bms_bridge.limits import check_held
from bms_bridge.tables.table import BATCH_ROWS, Table, has_numbers

_PAIR = ("voltage_v", "current_a")
_PASSED = "passed_s"  # A clock that never goes back, as the log's own may.
_TICK_S = 1e-6  # Keeps rows of one time apart on it.
_STALE_PERIODS = 5
_SLOW_HOLD_S = 1800.0  # The least for a temperature, a cell or an SoC, and for what has shown no period yet.
_CHANGE_HOLD_S = 3660.0  # Home Assistant keeps its older history as one value an hour.
_BURST_SHARE = 0.25  # Values this close, as a share of their period, are of one reading.
_LONGEST_BURST_S = 5.0
_LEAST_REPEAT_S = 10.0


def is_interleaved(table: Table, voltage: int, current: int, others: Sequence[int]) -> bool:
    """Whether some quantity has rows of its own: most of its values come apart, or most whole rows lack it."""

    def present(at: int) -> np.ndarray:
        return np.array([has_numbers(row[at : at + 1]) for row in table.head])

    if all(len(row) > at and row[at][-1:].isdigit() for at in (voltage, current) for row in table.head):
        return False
    whole = present(voltage) & present(current)
    for rows in map(present, (voltage, current, *others)):
        apart = np.count_nonzero(rows & ~whole)
        together = np.count_nonzero(rows & whole)
        if apart >= 3 and (apart > together or 2 * together < np.count_nonzero(whole)):
            return True
    return False


class Join:
    """Gives a row at each new voltage or current, with the last value of everything else that is not yet stale.

    NaN means that a row says nothing of a quantity, and infinity that it says there is no value.

    Args:
        table: The log, for its warnings.
        changes_only: Whether a value is written only when it changes. Rows are then repeated while nothing does.
        absolute: Whether the times are dates, which count from the first whole row.
        hold_s: How long any value stays good, in place of what its own period suggests.
    """

    def __init__(self, table: Table, changes_only: bool, absolute: bool, hold_s: float | None) -> None:
        self._table = table
        self._changes_only = changes_only
        self._hold_s = hold_s
        self._origin_s: float | None = None if absolute else 0.0
        self._waiting: Columns = {}
        self._last: dict[str, tuple[float, float]] = {}  # By quantity: when it last came, and its value.
        self._periods_s: dict[str, float] = {}
        self._clock = (np.nan, 0.0)  # The log's time and the time passed, at the last row taken in.
        self._emitted = np.empty((2, 0))  # The same at the last row given out.
        self._stale = 0
        self._untimed = 0

    def batches(self, batches: Iterable[Batch | None]) -> Iterator[Batch | None]:
        self._table.notes.append("The quantities come at their own times, and were joined into rows.")
        for batch in batches:
            if batch:
                self._add(batch.columns())
            yield from self._rows(to_the_end=batch is None)
            if batch is None:
                yield None
        yield from self._rows(to_the_end=True)
        if self._stale:
            self._table.warnings.append(
                f"Rows left out as the last voltage or current was too old: {self._stale:,}. "
                "If values are written only when they change, give the seconds that they last with --hold."
            )
        if self._untimed:
            self._table.warnings.append(f"Rows that lack a readable time: {self._untimed:,}.")

    def _add(self, columns: Columns) -> None:
        timed = np.isfinite(columns["time_s"])
        self._untimed += np.count_nonzero(~timed)
        if not timed.any():
            return
        columns = {name: values[timed] for name, values in columns.items()}
        time_s = columns["time_s"]
        columns[_PASSED] = self._clock[1] + np.cumsum(np.fmax(np.abs(np.diff(time_s, prepend=self._clock[0])), _TICK_S))
        self._clock = (time_s[-1], columns[_PASSED][-1])
        for name, values in columns.items():
            steps_s = np.diff(columns[_PASSED][np.isfinite(values)])
            steps_s = steps_s[steps_s > 10 * _TICK_S]
            if len(steps_s) >= (5 if name in self._periods_s else 1):
                self._periods_s[name] = float(np.median(steps_s))
        self._waiting = concatenated([self._waiting, columns] if self._waiting else [columns])

    def _rows(self, to_the_end: bool) -> Iterator[Batch]:
        """The last rows wait for the rest of their reading."""
        columns = self._waiting
        if not columns:
            return
        passed_s = columns[_PASSED]
        period_s = min(self._periods_s.get(name, np.inf) for name in _PAIR)
        burst_s = min(_BURST_SHARE * period_s, _LONGEST_BURST_S)
        cut = max(int(np.searchsorted(passed_s, passed_s[-1] - burst_s)), len(passed_s) - BATCH_ROWS)
        cut = len(passed_s) if to_the_end else cut
        rows = _reading_rows(columns, burst_s)
        rows = rows[rows < cut]
        times_s = np.stack([columns["time_s"][rows], passed_s[rows]])
        if self._changes_only and rows.size:
            times_s = self._repeated(times_s, max(period_s, _LEAST_REPEAT_S))
        joined = self._joined(columns, times_s[0], times_s[1], burst_s)
        for name, values in columns.items():
            if (known := np.flatnonzero(~np.isnan(values[:cut]))).size:
                self._last[name] = (passed_s[known[-1]], values[known[-1]])
        self._waiting = {name: values[cut:] for name, values in columns.items()} if cut < len(passed_s) else {}
        yield from in_batches(joined)

    def _repeated(self, times_s: np.ndarray, period_s: float) -> np.ndarray:
        """A value holds from its time on, but a sample is of the interval before it. So silences are filled in."""
        known_s = np.hstack([self._emitted, times_s])
        steps_s = np.diff(known_s[1])
        counts = np.where(steps_s <= (self._hold_s or _CHANGE_HOLD_S), np.round(steps_s / period_s).clip(1), 1)
        check_held(self._table.path, int(counts.sum()) * len(self._waiting), "has long silences to fill in")
        marks = np.r_[0, np.cumsum(counts)]
        wanted = np.arange(self._emitted.shape[1], marks[-1] + 1)
        self._emitted = times_s[:, -1:]
        return np.array([np.interp(wanted, marks, row) for row in known_s])

    def _joined(self, columns: Columns, time_s: np.ndarray, at_s: np.ndarray, burst_s: float) -> Columns:
        joined = {}
        stale = np.zeros(len(at_s), bool)
        for name, values in columns.items():
            known = ~np.isnan(values)
            last_s, last = self._last.get(name, (-np.inf, np.nan))
            came_s = np.r_[last_s, columns[_PASSED][known]]
            index = (np.searchsorted(came_s, at_s + burst_s * (name not in _PAIR), "right") - 1).clip(0)
            value = np.r_[last, values[known]][index]
            too_old = at_s - came_s[index] > self._lasts_s(name, value)
            joined[name] = np.where(too_old | np.isinf(value), np.nan, value)
            if name in _PAIR:
                stale |= too_old & np.isfinite(value)
        self._stale += np.count_nonzero(stale)
        whole = np.isfinite(joined["voltage_v"] + joined["current_a"])
        if self._origin_s is None and whole.any():
            self._origin_s = time_s[whole][0]
        joined["time_s"] = np.round(time_s - (self._origin_s or 0.0), 6)
        return {name: values[whole] for name, values in joined.items() if name != _PASSED}

    def _lasts_s(self, name: str, value: np.ndarray) -> float | np.ndarray:
        if self._hold_s:
            return self._hold_s
        if self._changes_only:  # Only the voltage and a current that flows never stay the same for long.
            return np.where((name in _PAIR) & (value != 0), _CHANGE_HOLD_S, np.inf)
        own_s = _STALE_PERIODS * self._periods_s.get(name, _SLOW_HOLD_S / _STALE_PERIODS)
        return own_s if name in _PAIR else max(own_s, _SLOW_HOLD_S)


def _reading_rows(columns: Columns, burst_s: float) -> np.ndarray:
    """The rows with a new voltage or current, but for those whose other half follows at once."""
    has_voltage, has_current = (~np.isnan(columns[name]) for name in _PAIR)
    rows = np.flatnonzero(has_voltage | has_current)
    kinds = has_voltage[rows] + 2 * has_current[rows]
    completed = (kinds[:-1] + kinds[1:] == 3) & (np.diff(columns[_PASSED][rows]) <= burst_s)
    return np.delete(rows, np.flatnonzero(completed))
