"""Dates and times written as one run of digits, such as 20250317093000, or 317093000 with no year."""

from datetime import date

import numpy as np

from bms_bridge.cyclers.stamps import DAY_S

_LEAST_ROWS = 8
_LEAP_YEAR = 2000
_COMMON_YEAR = 2001
_DAY_DIGITS = 1e6


def are_packed(values: np.ndarray) -> bool:
    """Every value must read as a date and a time. Short ones must also step more evenly so than as plain numbers."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() < 1e4 or values.max() >= 1e14 or (values % 1).any():
        return False
    time_s = PackedDates()(values)
    if np.isnan(time_s).any():
        return False
    if values.min() >= 19e12:  # No other clock gives numbers of this size.
        return True
    return len(values) >= _LEAST_ROWS and _evenness(time_s) > _evenness(values)


def _evenness(times: np.ndarray) -> int:
    steps = np.diff(times)
    return int(np.sum(np.abs(steps - np.median(steps)) < 20))  # Each new minute adds 40 to the plain number.


class PackedDates:
    """Seconds since the first value. With no year, February has 28 days unless the log has a 29th."""

    def __init__(self) -> None:
        self._first_s: float | None = None
        self._date: date | None = None
        self._day = 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        digits = np.where((values >= 0) & (values < 1e14), values, np.nan)
        hours = digits // 1e4 % 100
        minutes = digits // 100 % 100
        seconds = digits % 100
        clock_s = np.where(
            (hours < 24) & (minutes < 60) & (seconds < 60), hours * 3600 + minutes * 60 + seconds, np.nan
        )
        known = np.flatnonzero(np.isfinite(clock_s))
        dates = digits[known] // _DAY_DIGITS
        starts = np.flatnonzero(np.diff(dates, prepend=-1))
        days = [self._day_of(int(written)) for written in dates[starts]]
        clock_s[known] += np.repeat(days, np.diff(starts, append=len(dates))) * DAY_S
        if self._first_s is None:
            self._first_s = next(iter(clock_s[np.isfinite(clock_s)]), None)
        return clock_s - (self._first_s or 0.0)

    def _day_of(self, written: int) -> float:
        if not written:  # Only a time of day.
            return 0
        year, rest = divmod(written, 10_000)
        try:
            day = date(year + 2000 * (year < 100), *divmod(rest, 100))
        except ValueError:
            return np.nan
        if year:
            return day.toordinal()
        self._day += _days_between(self._date or day, day)
        self._date = day
        return self._day


def _days_between(before: date, after: date) -> int:
    """The shorter way round the year."""
    year = _LEAP_YEAR if (2, 29) in ((before.month, before.day), (after.month, after.day)) else _COMMON_YEAR
    length = 365 + (year == _LEAP_YEAR)
    return ((after.replace(year) - before.replace(year)).days + 182) % length - 182
