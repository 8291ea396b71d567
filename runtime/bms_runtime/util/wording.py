"""Estimates in words, and text made safe for a terminal or a spreadsheet."""

from collections.abc import Callable

# Those that every command shows.
WARNING_LOGS = ("bms_bridge", "bms_runtime.loading", "bms_runtime.inference", "bms_training")
_MOST_NAMES = 20


def percent(fraction: float) -> str:
    return f"{100 * fraction:.1f} %"


def duration(seconds: float) -> str:
    for unit_s, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds:.0f} s"


def whole(count: float) -> str:
    return f"{count:.0f}"


def banded(value: float | None, low: float | None, high: float | None, show: Callable[[float], str]) -> str:
    if low is None:
        return "unknown"
    if value is None:
        return f"over {show(low)}"
    if low == high:
        return show(value)
    return f"{show(value)} ({show(low)} to {'unknown' if high is None else show(high)})"


def printable(text: str) -> str:
    """Text from a file or a device must not steer the terminal or forge a line of the log."""
    return "".join(character if character.isprintable() else "?" for character in text)


def some_of(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more:,} more" if more > 0 else "")


def inert(text: str) -> str:
    """For a CSV file, where a spreadsheet would run a name such as =1+1."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
