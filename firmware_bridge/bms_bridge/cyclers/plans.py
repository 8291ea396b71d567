"""A table of future load, under the same names and units as a log."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bms_bridge.cyclers.clock import find_clock
from bms_bridge.cyclers.columns import choose, unit_of
from bms_bridge.cyclers.formats import PLAIN
from bms_bridge.cyclers.layout import share_score
from bms_bridge.cyclers.names import Role
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.delimited import text_table
from bms_bridge.tables.files import check_has_rows, open_file, read_table, show_header
from bms_bridge.tables.lines import Lines
from bms_bridge.tables.numbers import Numbers
from bms_bridge.tables.table import Score

_log = logging.getLogger(__name__)
_LOADS: tuple[Role, ...] = ("current", "power")
MAX_POSTED_ROWS = 100_000
_POSTED_LINE_BYTES = 1000
_POSTED_WORDS = 2000
_FILE_WORDS = 10_000
_WORD_CHARS = 20
_FIELDS_A_WORD = 20  # Fields with no letter are not matched, and cost only their splitting.
_LETTER = re.compile(r"[^\W\d_]")


def read_plan(path: Path, text_only: bool = False) -> tuple[np.ndarray, Role, np.ndarray]:
    """Seconds, whether the load is a current or a power, and that in amperes or watts.

    `text_only` is for a plan that was posted: it has tighter limits.
    """
    options = LogOptions()
    with open_file(path) as file:
        if text_only:
            _check_posted(path, file.read())
            file.seek(0)
        score = share_score(options, [("time", "stamp"), _LOADS])
        score = _rationed(score, path, _POSTED_WORDS if text_only else _FILE_WORDS)
        table = (
            text_table(path, Lines(path, file), score, Numbers(path)) if text_only else read_table(path, file, score)
        )
        clock = find_clock(table, PLAIN, options)
        if clock is None or clock.absolute:
            raise InputError(
                f"{path} has no column 'Test Time / s'; its header has {show_header(table)}. "
                "A plan needs elapsed time on the log's clock, not dates."
            )
        check_has_rows(table)
        loads = [(role, choice) for role in _LOADS if (choice := choose(table, role, options))]
        loads = [(role, choice) for role, choice in loads if table.head_of(choice.position)]
        if not loads:
            raise InputError(f"{path} has no numbers under 'Current / A' or 'Power / W'. Add one of those columns.")
        role, load = loads[0]
        unit = unit_of(table, role, load, options)
        if clock.assumed or unit is None:
            table.warnings.append("The header lacks units, so seconds, and amperes or watts, were assumed.")
        parts: list[np.ndarray] = []
        rows = 0
        for cells in filter(None, table.batches([*clock.numbers, load.position], clock.texts)):
            part = np.stack([clock.read(cells), cells.numbers[load.position]])
            if fault := _fault(part, parts[-1][0, -1] if parts else -np.inf, clock.name, load.name):
                row, column, problem = fault
                raise InputError(f"{path}{cells.line_of(row)}, column '{column}': Row {rows + row + 1} {problem}.")
            parts.append(part)
            rows += part.shape[1]
    for warning in table.warnings:
        _log.warning("%s: %s", path, warning)
    time_s, values = np.hstack([np.empty((2, 0)), *parts])
    return time_s, role, values * (unit.scale if unit else 1.0)


def _fault(part: np.ndarray, before_s: float, time_name: str, load_name: str) -> tuple[int, str, str] | None:
    """The first row that no plan may have, with its column and what to say of it."""
    lacking = "of the plan lacks a number. Fill it in, or delete the row"
    checks = (
        (~np.isfinite(part[0]), time_name, lacking),
        (~np.isfinite(part[1]), load_name, lacking),
        (part[0] < np.r_[before_s, part[0, :-1]], time_name, "of the plan goes back in time. Sort the rows by time"),
    )
    return min(((int(bad.argmax()), name, problem) for bad, name, problem in checks if bad.any()), default=None)


def _check_posted(path: Path, data: bytes) -> None:
    if data.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed. Send it as plain text.")
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_POSTED_ROWS + 1:
        raise InputError(f"{path} has over {MAX_POSTED_ROWS:,} rows. Merge rows of like load.")
    if max(map(len, data.splitlines()), default=0) > _POSTED_LINE_BYTES:
        raise InputError(f"{path} has a line of over {_POSTED_LINE_BYTES:,} bytes. Send a CSV of time and load.")


def _rationed(score: Score, path: Path, most: int) -> Score:
    """Matching words against the names of columns is what makes junk slow, so only so many are tried."""
    tried = 0

    def rationed(names: Sequence[str]) -> float:
        nonlocal tried
        words = list(filter(_LETTER.search, names))
        tried += sum(1 + len(word) // _WORD_CHARS for word in words) + len(names) // _FIELDS_A_WORD
        if tried > most:
            raise InputError(
                f"{path} has too much text that is neither a header nor numbers. "
                "Begin it with the line 'Test Time / s,Current / A', and put only numbers under that."
            )
        return score(words)

    return rationed
