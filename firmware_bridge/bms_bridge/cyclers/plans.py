"""A table of future load, under the same names and units as a log."""

import logging
from pathlib import Path

import numpy as np

from bms_bridge.cyclers.clock import find_clock
from bms_bridge.cyclers.columns import choose, unit_of
from bms_bridge.cyclers.names import Role
from bms_bridge.cyclers.reader import header_score
from bms_bridge.cyclers.vendors import PLAIN
from bms_bridge.errors import InputError
from bms_bridge.options import LogOptions
from bms_bridge.tables.delimited import text_table
from bms_bridge.tables.files import check_has_rows, open_file, read_table, show_header
from bms_bridge.tables.lines import Lines
from bms_bridge.tables.numbers import Numbers

_log = logging.getLogger(__name__)
_LOADS: tuple[Role, ...] = ("current", "power")


def read_plan(path: Path, text_only: bool = False) -> tuple[np.ndarray, Role, np.ndarray]:
    """Seconds, whether the load is a current or a power, and that in amperes or watts."""
    options = LogOptions()
    with open_file(path) as file:
        score = header_score(options, [("time", "stamp"), _LOADS])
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
        batches = filter(None, table.batches([*clock.numbers, load.position], clock.texts))
        parts = [np.stack([clock.read(cells), cells.numbers[load.position]]) for cells in batches]
    for warning in table.warnings:
        _log.warning("%s: %s", path, warning)
    time_s, values = np.hstack([np.empty((2, 0)), *parts])
    return time_s, role, values * (unit.scale if unit else 1.0)
