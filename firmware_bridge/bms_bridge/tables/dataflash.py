"""ArduPilot's text log, in which each line is one message of many kinds."""

import re
from collections.abc import Iterator

from bms_bridge.errors import InputError
from bms_bridge.tables.lines import Lines

DATAFLASH_START = re.compile(rb"(?:\xef\xbb\xbf)?FMT, ?128, ?89, ?FMT")
_LAYOUT = re.compile(r"^FMT, ?\d+, ?\d+, ?(BAT|CURR), ?\w+, ?(TimeUS,.*)", re.M)


class BatteryLines(Lines):
    """Only the battery's messages, under a header of the names that the log gives their fields."""

    def __iter__(self) -> Iterator[str | None]:
        kind = ""
        for block in filter(None, super().__iter__()):
            kept = []
            if not kind and (layout := _LAYOUT.search(block)):
                kind = layout[1] + ","
                kept.append(f"Message,{layout[2]}")
            kept += [line for line in block.split("\n") if kind and line.startswith(kind)]
            if kept:
                yield "\n".join(kept)
        if not kind:
            raise InputError(f"{self._path} is an ArduPilot log with no BAT messages. Turn on a battery monitor.")
        if not self.unended.startswith(kind):
            self.unended = ""
