"""A CAN frame, and the count of the lines in a log that should have been one."""

from typing import NamedTuple


class Frame(NamedTuple):
    time_s: float | None
    identifier: int
    extended: bool
    data: bytes
    channel: str = ""


class Skipped:
    def __init__(self) -> None:
        self._count = 0
        self._first = 0

    def add(self, line_number: int) -> None:
        self._count += 1
        self._first = self._first or line_number

    def warnings(self) -> list[str]:
        if not self._count:
            return []
        return [
            f"Lines that are no whole frame, and were left out: {self._count:,}, from line {self._first:,}. "
            "If a spreadsheet has saved this log, use the original."
        ]
