"""What the daemon publishes of a pack, in every output alike."""

from typing import Any

import msgspec

from bms_bridge import clock
from bms_runtime import status
from bms_runtime.estimate import Estimate
from bms_runtime.signals.measurement import Measurement
from bms_runtime.signals.sensed import Sensed

WAITING = "waiting_for_data"
LINK_LOST = "link_lost"
FAILED = "estimator_failed"
STOPPED = "stopped"
STATUS_MEANINGS = status.MEANINGS | {
    WAITING: "no reading has come yet",
    LINK_LOST: "no reading has come lately",
    FAILED: "the estimator failed, and resumes from its last checkpoint",
    STOPPED: "the daemon is ending",
}
State = dict[str, Any]
_EXTREMES = ("temperature_min_c", "temperature_max_c", "cell_min_v", "cell_max_v", "imbalance_v")
_SAFE_CURRENTS = ("max_charge_a", "max_discharge_a")
_LASTING = (  # By how their names begin.
    *("time_s", "soh", "capacity_ah", "resistance_ohm", "cycles", "rul", "status"),
    *("alarms", "bms_flags", "imbalance_ah", "suspect_"),
)
_LIVE = ("temperature_c", *_EXTREMES, *(name for name in Estimate.__struct_fields__ if not name.startswith(_LASTING)))
_LASTING_NOTES = ("soh_", "resistance_", "rul_")


def new_state(name: str, pack_id: str, estimate: Estimate, sensed: Sensed, measured: Measurement | None) -> State:
    """With no `measured`, the reading was left out. Its extremes are still shown, as the alarms have them."""
    state: State = {"pack": name, "id": pack_id, "unix_s": clock.unix_s(), **msgspec.structs.asdict(estimate)}
    state["temperature_c"] = measured and measured.temperature_c
    if not (measured or estimate.status.startswith(status.THERMAL_EVENT)):
        state |= {"voltage_v": None, "current_a": None}
    state |= _of_alarms(estimate, sensed)
    return state


def with_alarms_of(state: State, estimate: Estimate, sensed: Sensed) -> State:
    """For a reading that only the alarms could use."""
    barred = {name: 0.0 for name in _SAFE_CURRENTS if getattr(estimate, name) == 0}
    return state | _of_alarms(estimate, sensed) | barred


def without_live_values(state: State, why: str) -> State:
    """What was learned of the pack's health still holds. So do the alarms, and a safe current that they bar."""
    notes = [note for note in state["status"].split("; ") if note == FAILED != why or note.startswith(_LASTING_NOTES)]
    barred = {name: 0.0 for name in _SAFE_CURRENTS if state[name] == 0 and state["alarms"]}
    return state | dict.fromkeys(_LIVE) | barred | {"unix_s": clock.unix_s(), "status": "; ".join([why, *notes])}


def _of_alarms(estimate: Estimate, sensed: Sensed) -> State:
    low_v = sensed.cells.low_v if sensed.cells else None
    high_v = sensed.cells.high_v if sensed.cells else None
    return {
        "alarms": _listed(estimate.alarms),
        "bms_flags": _listed(estimate.bms_flags),
        "temperature_min_c": min(sensed.probes_c, default=None),
        "temperature_max_c": max(sensed.probes_c, default=None),
        "cell_min_v": low_v,
        "cell_max_v": high_v,
        "imbalance_v": None if low_v is None or high_v is None else round(high_v - low_v, 6),
    }


def _listed(joined: str) -> list[str]:
    return joined.split("; ") if joined else []
