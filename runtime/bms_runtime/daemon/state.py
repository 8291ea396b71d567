"""What the daemon publishes of a pack, in every output alike."""

from typing import Any

import msgspec

from bms_bridge import clock
from bms_runtime.estimate import Estimate
from bms_runtime.signals.measurement import Measurement

WAITING = "waiting_for_data"
FAILED = "estimator_failed"
STOPPED = "stopped"
State = dict[str, Any]
_MEASURED = ("voltage_v", "current_a", "temperature_c", "cell_min_v", "cell_max_v", "imbalance_v")
_LASTING = ("time_s", "soh", "capacity_ah", "resistance_ohm", "cycles", "rul", "status")  # By how their names begin.
_LIVE = (*_MEASURED, *(name for name in Estimate.__struct_fields__ if not name.startswith(_LASTING)))
_LASTING_NOTES = ("soh_", "resistance_", "rul_")


def new_state(name: str, pack_id: str, estimate: Estimate, measured: Measurement | None) -> State:
    """With no `measured`, the reading was left out, and is not shown."""
    state: State = {"pack": name, "id": pack_id, "unix_s": clock.unix_s(), **msgspec.structs.asdict(estimate)}
    state |= dict.fromkeys(_MEASURED)
    if measured:
        state |= {name: getattr(measured, name) for name in ("voltage_v", "current_a", "temperature_c")}
        if measured.cells_v:
            low_v, high_v = measured.cells_v
            state |= {"cell_min_v": low_v, "cell_max_v": high_v, "imbalance_v": round(high_v - low_v, 6)}
    return state


def without_live_values(state: State, why: str) -> State:
    """What was learned of the pack's health still holds."""
    notes = [note for note in state["status"].split("; ") if note == FAILED != why or note.startswith(_LASTING_NOTES)]
    return state | dict.fromkeys(_LIVE) | {"unix_s": clock.unix_s(), "status": "; ".join([why, *notes])}
