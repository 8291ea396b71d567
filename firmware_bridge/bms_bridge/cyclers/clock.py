"""Which column tells the time, and how it becomes seconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bms_bridge.cyclers.columns import Choice, choose, unit_of
from bms_bridge.cyclers.names import squash
from bms_bridge.cyclers.stamps import DAY_S, Stamps, durations_s, is_duration, is_stamp
from bms_bridge.cyclers.vendors import PLAIN, Vendor
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.numbers import Numbers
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


def find_clock(table: Table, vendor: Vendor, options: LogOptions) -> Clock | None:
    elapsed = choose(table, "time", options)
    stamp = None if options.time_column else choose(table, "stamp", options)
    if stamp and elapsed and (elapsed.guessed or elapsed == stamp or not table.head_of(elapsed.position)):
        elapsed = None
    if elapsed is None:
        return _clock(table, stamp, None, vendor, options) if stamp else None
    dates = table.head_of(stamp.position) if stamp else []
    if stamp and dates and all(is_stamp(text) and ":" not in text for text in dates):
        if _mostly(is_duration, table.head_of(elapsed.position)):
            return _date_and_time(table, stamp, elapsed, options)
        stamp = None
    # Neware's plain "Time" starts over at every step.
    if vendor.name == "neware" and not options.time_column and squash(elapsed.name).startswith("time"):
        if stamp:
            return _clock(table, stamp, None, vendor, options)
        return _carried(_clock(table, elapsed, None, vendor, options), lambda before_s, _: before_s)
    return _clock(table, elapsed, stamp, vendor, options)


def _mostly(test: Callable[[str], bool], texts: Sequence[str]) -> bool:
    return 2 * sum(map(test, texts[:50])) > len(texts[:50])


def _clock(table: Table, column: Choice, stamp: Choice | None, vendor: Vendor, options: LogOptions) -> Clock:
    at, head = column.position, table.head_of(column.position)
    if _mostly(is_duration, head):
        return _duration_clock(table, column, options)
    if _mostly(is_stamp, head):
        stamps = Stamps(table.path, options.date_order)
        return Clock(column.name, "timestamp", lambda cells: stamps(cells.texts[at]), texts=[at], absolute=True)
    values = _head_numbers(table, at)
    first = next(iter(values[np.isfinite(values)]), 0.0)
    unit = unit_of(table, "time", column, options)
    epoch = next((u for u in ([unit] if unit else _TIME_UNITS[:4]) if _UNIX_S[0] < first * u.scale < _UNIX_S[1]), None)
    dated = any(word in squash(column.name) for word in ("date", "stamp", "unix", "epoch"))
    if not unit and dated and first % 1 and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1]:
        epoch = UNITS["time"]["d"]
    if epoch and (dated or not unit):
        scale, digits = epoch.scale, 3 if epoch.symbol == "d" else 6

        def since_first_s(cells: Cells) -> np.ndarray:
            return np.round((cells.numbers[at] - first) * scale, digits)

        return Clock(column.name, "timestamp", since_first_s, [at], absolute=True)
    unit = unit or (stamp and _unit_from_stamps(table, values, stamp, options)) or None
    if unit is None and vendor.name in ("maccor", "basytec", "landt"):  # These let the user choose it.
        raise InputError(f"{table.path}: '{column.name}' has no unit, and no dates show it. Give --time-unit.")
    chosen = unit or _TIME_UNITS[0]
    assumed = unit is None and vendor is PLAIN
    return Clock(column.name, chosen.symbol, lambda cells: cells.numbers[at] * chosen.scale, [at], assumed=assumed)


def _head_numbers(table: Table, at: int) -> np.ndarray:
    texts = [row[at] if at < len(row) else "" for row in table.head]
    numbers = Numbers(table.path)
    # Only to see what the column is: the reading proper reports a number in doubt, with its line.
    return np.array([_or_nan(numbers, text) for text in texts])


def _or_nan(numbers: Numbers, text: str) -> float:
    try:
        return numbers.parse(text, "")
    except InputError:
        return np.nan


def _unit_from_stamps(table: Table, values: np.ndarray, stamp: Choice, options: LogOptions) -> Unit | None:
    texts = [row[stamp.position] if stamp.position < len(row) else "" for row in table.head]
    try:
        clock = _clock(table, stamp, None, PLAIN, LogOptions(date_order=options.date_order))
        stamps_s = clock.read(Cells({stamp.position: _head_numbers(table, stamp.position)}, {stamp.position: texts}))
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


def _duration_clock(table: Table, column: Choice, options: LogOptions) -> Clock:
    at, head = column.position, table.head_of(column.position)
    two_parts = [text for text in head if text.count(":") == 1 and not {".", ",", "M", "m"} & set(text)]
    if len(two_parts) == len(head) and options.time_unit not in ("s", "min"):
        raise InputError(
            f"{table.path}: '{head[0]}' may be minutes and seconds, or hours and minutes. "
            "Give the unit of its last number with --time-unit s or --time-unit min."
        )
    last_s = 60.0 if options.time_unit == "min" or any("m" in text.lower() for text in head) else 1.0
    clock = Clock(column.name, "h:mm:ss", lambda cells: durations_s(cells.texts[at], last_s), texts=[at])
    # A time of day starts over at midnight, and a spreadsheet's mm:ss.0 every hour.
    period_s = DAY_S if head[0].count(":") > 1 or last_s > 1 else 3600.0
    return _carried(clock, lambda before_s, now_s: period_s * (period_s * 0.9 < before_s - now_s < period_s))


def _date_and_time(table: Table, day: Choice, time: Choice, options: LogOptions) -> Clock:
    stamps = Stamps(table.path, options.date_order)

    def read(cells: Cells) -> np.ndarray:
        pairs = zip(cells.texts[day.position], cells.texts[time.position], strict=True)
        return stamps([f"{date.strip()} {clock.strip()}" if clock.strip() else "" for date, clock in pairs])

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
