"""The routes' tables: as lists by column, or as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from typing import Any

from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.storage.history import Row
from bms_runtime.ranking import rank, worst_first
from bms_runtime.util.wording import inert

_OF_STATE = (
    *("pack", "id", "soc", "soc_lo", "soc_hi", "bms_soc", "eod_s", "soh", "soh_lo", "soh_hi", "voltage_v"),
    *("current_a", "temperature_max_c", "imbalance_v", "suspect_cell", "link_age_s", "status"),
)
FLEET_COLUMNS = (*_OF_STATE, "condition", "alarms", "warnings")
# Under these names, `bms replay` and `bms-train fit` read the export.
LOG_COLUMNS = (
    *("Test Time / s", "Voltage / V", "Current / A", "Surface Temperature / degC", "Unix Time / s", "Date / UTC"),
    *("Power / W", "Estimated SoC / 1", "Estimated SoC Low / 1", "Estimated SoC High / 1", "BMS SoC / 1"),
)


def fleet_rows(roster: Roster) -> list[tuple[Any, ...]]:
    """The worst pack first."""
    ranked = []
    for pack in roster:
        state = pack.state()
        found = rank(state["alarms"], state["soc"] is not None, state["soh"], state["soh_hi"], pack.config.eol_soh)
        values = [round(one, 4) if type(one) is float else one for one in map(state.get, _OF_STATE)]
        row = *values, found.condition, worst_first(state["alarms"]), len(state["warnings"])
        ranked.append((found, len(pack.id), pack.id, row))  # The length puts bus-9 before bus-10.
    return [row for *_, row in sorted(ranked)]


def log_row(row: Row) -> tuple[Any, ...]:
    date = datetime.fromtimestamp(row.unix_s, timezone.utc).isoformat()
    measured = (row.time_s, row.voltage_v, row.current_a, row.temperature_c, row.unix_s, date)
    return (*measured, row.voltage_v * row.current_a, row.soc, row.soc_lo, row.soc_hi, row.bms_soc)


def by_column(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}


def as_csv(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return round(value, 6)
    return "; ".join(value) if isinstance(value, list) else inert(value) if isinstance(value, str) else value
