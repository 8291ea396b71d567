"""Which column tells the time, and how it becomes seconds."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bms_bridge.cyclers.columns import Choice, choose, unit_of
from bms_bridge.cyclers.format import Format
from bms_bridge.cyclers.formats import PLAIN
from bms_bridge.cyclers.names import squash
from bms_bridge.cyclers.packed_dates import PackedDates, are_packed
from bms_bridge.cyclers.stamps import DAY_S, Stamps, durations_s, is_duration, is_stamp, with_days
from bms_bridge.cyclers.witnesses import counted_seconds, witness
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.files import check_has_rows
from bms_bridge.tables.table import Cells, Table
from bms_bridge.units import UNITS, Unit

_TIME_UNITS = tuple(dict.fromkeys(UNITS["time"].values()))
_UNIX_S = (5e8, 5e9)
_SPREADSHEET_DAYS = (30_000, 80_000)


@dataclass
class Clock:
    """`absolute` means that the file has dates, and `read` counts from the first of them."""

    name: str
    unit: str
    read: Callable[[Cells], np.ndarray]
    numbers: list[int] = field(default_factory=list)
    texts: list[int] = field(default_factory=list)
    absolute: bool = False
    assumed: bool = False


def find_clock(table: Table, form: Format, options: LogOptions) -> Clock | None:
    elapsed = choose(table, "time", options)
    stamp = None if options.time_column else choose(table, "stamp", options)
    if stamp and elapsed and (elapsed.guessed or elapsed == stamp or not table.head_of(elapsed.position)):
        elapsed = None
    if elapsed is None:
        return _clock(table, stamp, None, form, options) if stamp else None
    dates = table.head_of(stamp.position) if stamp else []
    if stamp and dates and all(is_stamp(text) and ":" not in text for text in dates):
        if _mostly(is_duration, table.head_of(elapsed.position)):
            return _date_and_time(table, stamp, elapsed, options)
        stamp = None
    if not options.time_column and re.fullmatch(form.step_time, squash(elapsed.name)):
        if stamp:
            return _clock(table, stamp, None, form, options)
        return _carried(_clock(table, elapsed, None, form, options), lambda before_s, _: before_s)
    return _clock(table, elapsed, stamp, form, options)


def _mostly(test: Callable[[str], bool], texts: Sequence[str]) -> bool:
    return 2 * sum(map(test, texts[:50])) > len(texts[:50])


def _clock(table: Table, column: Choice, stamp: Choice | None, form: Format, options: LogOptions) -> Clock:
    at, head = column.position, table.head_of(column.position)
    if _mostly(is_duration, head):
        return _duration_clock(table, column, form, options)
    if _mostly(is_stamp, head):
        stamps = Stamps(table.path, options.date_order)

        def stamps_s(cells: Cells) -> np.ndarray:
            return stamps(cells.texts[at], _place(cells, column))

        return Clock(column.name, "timestamp", stamps_s, texts=[at], absolute=True)
    values = table.head_numbers(at)
    first = next(iter(values[np.isfinite(values)]), 0.0)
    unit = unit_of(table, "time", column, options)
    if not unit and are_packed(values):
        dates = PackedDates()
        clock = Clock(column.name, "packed date", lambda cells: dates(cells.numbers[at]), [at], absolute=True)
        return _carried(clock, partial(_wrapped_s, DAY_S)) if first < 1e6 else clock
    epoch = next((u for u in ([unit] if unit else _TIME_UNITS[:4]) if _UNIX_S[0] < first * u.scale < _UNIX_S[1]), None)
    dated = any(word in squash(table.meaning(at)) for word in ("date", "stamp", "unix", "epoch"))
    if not unit and dated and first % 1 and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1]:
        epoch = UNITS["time"]["d"]
    if epoch and (dated or not unit):
        scale, digits = epoch.scale, 3 if epoch.symbol == "d" else 6

        def since_first_s(cells: Cells) -> np.ndarray:
            return np.round((cells.numbers[at] - first) * scale, digits)

        return Clock(column.name, "timestamp", since_first_s, [at], absolute=True)
    unit = unit or (stamp and _unit_from_stamps(table, values, stamp, options)) or _unit_from_charge(table, values)
    if unit is None and form.any_time_unit:
        check_has_rows(table)
        if not np.isfinite(values).any():
            raise InputError(
                f"{table.path}: '{column.name}' has times such as '{''.join(head[:1])[:40]}', in no known form. "
                "Export them as seconds, or name another column with --time-column."
            )
        raise InputError(f"{table.path}: '{column.name}' has no unit, and no other column shows it. Give --time-unit.")
    chosen = unit or _TIME_UNITS[0]
    assumed = unit is None and form.guessed_units
    clock = Clock(column.name, chosen.symbol, lambda cells: cells.numbers[at] * chosen.scale, [at], assumed=assumed)
    return _carried(clock, partial(_wrapped_s, DAY_S)) if form.daily else clock


def _place(cells: Cells, column: Choice) -> Callable[[int], str]:
    return lambda row: f"{cells.line_of(row)}, column '{column.name}'"


def _unit_from_charge(table: Table, values: np.ndarray) -> Unit | None:
    current = witness(table, "current")
    scale = current and counted_seconds(table, values, current[1])
    # A counter in the wrong unit is a thousand times off too, so milliseconds cannot be told from that.
    return next((unit for unit in _TIME_UNITS if scale and unit.scale >= 1 and 0.8 < scale / unit.scale < 1.25), None)


def _unit_from_stamps(table: Table, values: np.ndarray, stamp: Choice, options: LogOptions) -> Unit | None:
    texts = [row[stamp.position] if stamp.position < len(row) else "" for row in table.head]
    try:
        clock = _clock(table, stamp, None, PLAIN, LogOptions(date_order=options.date_order))
        stamps_s = clock.read(Cells({stamp.position: table.head_numbers(stamp.position)}, {stamp.position: texts}))
    except InputError:
        return None
    known = np.isfinite(values + stamps_s)
    values, stamps_s = values[known] - values[known][:1], stamps_s[known] - stamps_s[known][:1]
    # Early rows, as a pause or a change to summer time may come later; but not so early that rounding counts.
    usable = (stamps_s >= 2) & (values > 0)
    if not clock.absolute or not usable.any():
        return None
    scale = np.median((stamps_s[usable] / values[usable])[:20])
    return next((unit for unit in _TIME_UNITS if 1 / 3 < scale / unit.scale < 3), None)


def _duration_clock(table: Table, column: Choice, form: Format, options: LogOptions) -> Clock:
    at, head = column.position, table.head_of(column.position)
    two_parts = [text for text in head if text.count(":") == 1 and not {".", ",", "M", "m"} & set(text)]
    if len(two_parts) == len(head) and options.time_unit not in ("s", "min"):
        raise InputError(
            f"{table.path}: '{head[0]}' may be minutes and seconds, or hours and minutes. "
            "Give the unit of its last number with --time-unit s or --time-unit min."
        )
    last_s = 60.0 if options.time_unit == "min" or any("m" in text.lower() for text in head) else 1.0
    has_days = head[0].startswith(":") or (form.days_first and head[0].count(":") == 3)

    def read(cells: Cells) -> np.ndarray:
        return durations_s(list(map(with_days, cells.texts[at])) if has_days else cells.texts[at], last_s)

    clock = Clock(column.name, "h:mm:ss", read, texts=[at])
    # A time of day starts over at midnight, and a spreadsheet's mm:ss.0 every hour.
    period_s = DAY_S if head[0].count(":") > 1 or last_s > 1 else 3600.0
    return _carried(clock, partial(_wrapped_s, period_s))


def _wrapped_s(period_s: float, before_s: float, now_s: float) -> float:
    return period_s * (period_s * 0.9 < before_s - now_s < period_s)


def _date_and_time(table: Table, day: Choice, time: Choice, options: LogOptions) -> Clock:
    stamps = Stamps(table.path, options.date_order)

    def read(cells: Cells) -> np.ndarray:
        pairs = zip(cells.texts[day.position], cells.texts[time.position], strict=True)
        texts = [f"{date.strip()} {clock.strip()}" if clock.strip() else "" for date, clock in pairs]
        return stamps(texts, _place(cells, day))

    return Clock(f"{day.name} + {time.name}", "timestamp", read, texts=[day.position, time.position], absolute=True)


def _carried(clock: Clock, carry_s: Callable[[float, float], float]) -> Clock:
    """Wherever the time falls, add what `carry_s` makes of the times before and after."""
    read, last_s, carried_s = clock.read, -np.inf, 0.0

    def carrying(cells: Cells) -> np.ndarray:
        nonlocal last_s, carried_s
        time_s = read(cells)
        known = np.flatnonzero(np.isfinite(time_s))
        series, added = np.r_[last_s, time_s[known]], np.zeros(len(time_s))
        for fall in np.flatnonzero(np.diff(series) < 0):
            added[known[fall]] = carry_s(series[fall], series[fall + 1])
        total = carried_s + np.cumsum(added)
        last_s, carried_s = series[-1], total[-1]
        return time_s + total

    clock.read = carrying
    return clock
