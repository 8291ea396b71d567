"""Durations and timestamps written as text."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np

from bms_bridge.errors import InputError
from bms_bridge.tables.numbers import json_numbers

DAY_S = 86_400.0
_CLOCK = r"(\d{1,9}):(\d{1,4})(?::(\d{1,12}))?(?:[.,:](\d{1,24}))?\s*(?:([ap])\.?m\.?)?"
_DURATION = re.compile(rf"(?:(\d{{1,5}})(?:\s*d(?:ays?)?,?\s*|[-. ]))?{_CLOCK}", re.I)
_COLON_DAYS = re.compile(r"\s*:?(\d{1,5}):(?=\d+:\d+:)")
_DATE = r"(?:[a-z]{3,9},? )?(\d{1,4}|[a-z]{3,9})[-/. ] ?(\d{1,2}|[a-z]{3,9}),?[-/. ] ?(\d{1,4})"
_STAMP = re.compile(rf"({_DATE})(?:(?:T|[,_]?\s*){_CLOCK}\s*(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?)?", re.I)
# As C and Java print a date: Mon Mar 17 09:30:00 EDT 2025.
_YEAR_LAST = re.compile(
    r"[a-z]{3} ([a-z]{3}) +(\d\d?) ([\d:.]{8,18}) (?:([a-z]{1,5})?([-+][\d:]{2,5})? )?(\d{4})", re.I
)
_SUMMER_ZONE = re.compile(r"[A-Z]{1,3}DT|[CEWM]ES[TZ]|BST")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PLAIN_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?\n)+")
_UNIX_DAY = date(1970, 1, 1).toordinal()


def is_duration(text: str) -> bool:
    return bool(_DURATION.fullmatch(with_days(text) if text.startswith(":") else text))


def with_days(text: str) -> str:
    """Maccor's days:h:m:s, which may begin with a colon, in the usual form."""
    found = _COLON_DAYS.match(text)
    return f"{found[1]}d {text[found.end() :]}" if found else text


def is_stamp(text: str) -> bool:
    return bool(_STAMP.fullmatch(text) or _STAMP.fullmatch(_year_first(text)))


def _year_first(text: str) -> str:
    """Times count from the first row, so of a zone's name only its summer hour matters."""
    if not (found := _YEAR_LAST.fullmatch(text)):
        return ""
    month, day, clock, zone, offset, year = found.groups("")
    return f"{day} {month} {year} {clock}{offset or '+01' * bool(_SUMMER_ZONE.fullmatch(zone))}"


def durations_s(texts: Sequence[str], two_parts_s: float) -> np.ndarray:
    """`two_parts_s` is the unit of the second number in 12:34."""
    joined = "," + ",".join(texts)
    if joined.encode().translate(None, b"0123456789.") == b",::" * len(texts):
        # All are h:m:s, so they can be parsed at once as JSON, which allows no leading zeros.
        unpadded = joined.replace(",0", ",").replace(",:", ",0:").replace(":0", ":").replace(":", ",")
        if (parts := json_numbers(unpadded[1:])) is not None:
            return parts.reshape(-1, 3) @ [3600, 60, 1]
    found = (_DURATION.fullmatch(text.strip()) for text in texts)
    return np.array([int(m[1] or 0) * DAY_S + _clock_s(m.groups()[1:], two_parts_s) if m else math.nan for m in found])


def _clock_s(parts: Sequence[str | None], two_parts_s: float = 60.0) -> float:
    first, second, third, fraction, half = parts
    if first is None or second is None:
        return 0.0
    hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
    part = float(f"0.{fraction or 0}")
    if third is None:
        return (hours * 60 + int(second) + part) * (1.0 if fraction else two_parts_s)
    return hours * 3600 + int(second) * 60 + int(third) + part


class Stamps:
    """Seconds since the first timestamp. Whether 01/02 is in January matters only once the date changes."""

    def __init__(self, path: Path, date_order: str | None) -> None:
        self._path = path
        self._orders = [date_order] if date_order else ["day-first", "month-first"]
        self._first: tuple[dict[str, int], float] | None = None
        self._date, self._day = "", 0

    def __call__(self, texts: Sequence[str], where: Callable[[int], str]) -> np.ndarray:
        """`where` gives a row's place, for a message."""
        if self._first and _PLAIN_ISO.fullmatch(joined := ("\n".join(texts) + "\n").replace("Z\n", "\n")):
            with suppress(ValueError):
                start = np.datetime64(self._first[0][self._orders[0]] - _UNIX_DAY, "D")
                stamps = np.array(joined.split("\n")[:-1], "datetime64[us]")
                return (stamps - start) / np.timedelta64(1, "s") - self._first[1]
        return np.array([self._parse(text.strip(), where, row) for row, text in enumerate(texts)])

    def _parse(self, text: str, where: Callable[[int], str], row: int) -> float:
        if not (found := _STAMP.fullmatch(text) or _STAMP.fullmatch(_year_first(text))):
            return math.nan
        written, *parts = found.groups()
        east, hours, minutes = parts[8:]
        time_s = _clock_s(parts[3:8]) - (int(east + "1") * (int(hours) * 3600 + int(minutes or 0) * 60) if east else 0)
        if written != self._date:
            days = {order: day for order in self._orders if (day := _day(*parts[:3], order=order))}
            if not days:
                return math.nan
            self._first = self._first or (days, time_s)
            steps = {order: day - self._first[0][order] for order, day in days.items()}
            if len(set(steps.values())) > 1:  # A log that runs past midnight shows which number is the day.
                steps = {order: day for order, day in steps.items() if abs(day - self._day) == 1}
            if not steps:
                raise InputError(
                    f"{self._path}{where(row)}: from '{self._date}' to '{written}' is ambiguous, as the day or the "
                    "month may come first. Say which with --date-order."
                )
            self._orders, self._date, self._day = list(steps), written, next(iter(steps.values()))
        assert self._first
        return round(self._day * DAY_S + time_s - self._first[1], 6)


def _day(*parts: str, order: str) -> int | None:
    first, second, third = parts
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif not second.isdigit() or (first.isdigit() and order == "day-first"):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
    except ValueError:
        return None
