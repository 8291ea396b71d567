"""What the daemon publishes of a pack, in every output alike."""

from typing import Any

import msgspec

from bms_bridge import clock
from bms_runtime.daemon import outlook
from bms_runtime.daemon.measurement import Measurement
from bms_runtime.estimate import Estimate

WAITING, FAILED = "waiting_for_data", "estimator_failed"
State = dict[str, Any]
_MEASURED = ("voltage_v", "current_a", "temperature_c", "cell_min_v", "cell_max_v", "imbalance_v", "weakest_cell")
_LIVE = (*_MEASURED, *outlook.FIELDS, *(name for name in Estimate.__struct_fields__ if name[:3] in ("soc", "eod")))
_LASTING_NOTES = ("soh_", "resistance_", "rul_")


def new_state(name: str, pack_id: str, estimate: Estimate, measured: Measurement | None, more: State) -> State:
    state: State = {"pack": name, "id": pack_id, "unix_s": clock.unix_s(), **msgspec.structs.asdict(estimate)}
    state |= dict.fromkeys((*_MEASURED, *outlook.FIELDS)) | more
    if measured:
        state |= {name: getattr(measured, name) for name in ("voltage_v", "current_a", "temperature_c", "weakest_cell")}
        if measured.cells_v:
            low_v, high_v = measured.cells_v
            state |= {"cell_min_v": low_v, "cell_max_v": high_v, "imbalance_v": round(high_v - low_v, 6)}
        if measured.notes:
            state["status"] = "; ".join(measured.notes + [estimate.status] * (estimate.status != "ok"))
    return state


def without_live_values(state: State, why: str) -> State:
    """What was learned of the pack's health still holds."""
    notes = [note for note in state["status"].split("; ") if note == FAILED != why or note.startswith(_LASTING_NOTES)]
    return state | dict.fromkeys(_LIVE) | {"unix_s": clock.unix_s(), "status": "; ".join([why, *notes])}
