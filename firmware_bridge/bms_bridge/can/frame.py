"""A CAN frame, and the count of the lines in a log that should have been one."""

from typing import NamedTuple

BUS_ADVICE = "Check the bit rate, the wiring and both 120 ohm terminators."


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
        self.error_frames = 0

    def add(self, line_number: int) -> None:
        self._count += 1
        self._first = self._first or line_number

    def warnings(self) -> list[str]:
        found = []
        if self._count:
            found.append(
                f"Lines that are no whole frame, and were left out: {self._count:,}, from line {self._first:,}. "
                "If a spreadsheet has saved this log, use the original."
            )
        if self.error_frames:
            found.append(f"Error frames on the bus: {self.error_frames:,}. {BUS_ADVICE}")
        return found
