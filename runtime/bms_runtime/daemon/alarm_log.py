"""The changes of a pack's alarms, for its history."""

from bms_runtime.daemon.state import State
from bms_runtime.daemon.storage.history import AlarmEvent

RAISED = "raised"
CLEARED = "cleared"
ACKNOWLEDGED = "acknowledged"


def changes(before: list[str], state: State, time_s: float) -> list[AlarmEvent]:
    now = state["alarms"]
    return [
        *(event(name, CLEARED, state, time_s) for name in before if name not in now),
        *(event(name, RAISED, state, time_s) for name in now if name not in before),
    ]


def event(alarm: str, change: str, state: State, time_s: float) -> AlarmEvent:
    """With the readings of that moment, which the history's means would hide."""
    own = {"time_s": time_s, "unix_s": round(state["unix_s"]), "alarm": alarm, "change": change}
    values = state | own | {"bms_flags": "; ".join(state["bms_flags"])}
    return AlarmEvent._make(values[name] for name in AlarmEvent._fields)
