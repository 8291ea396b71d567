"""Whether the daemon is doing its job."""

from typing import Any

from bms_runtime.daemon.pack import Pack
from bms_runtime.daemon.roster import Roster
from bms_runtime.daemon.state import State

OUTPUTS = "outputs"  # The owner, in a pack's notes, of the warnings on outputs that fail.
_SHOWN = ("link_age_s", "status", "alarms", "warnings", "backend")


def _verdict(pack: Pack, state: State) -> dict[str, bool]:
    """A pack is healthy if all of these hold."""
    return {
        "estimating": state["soc"] is not None,
        "safe": not (state["alarms"] and state["max_charge_a"] == state["max_discharge_a"] == 0),
        "saving": pack.store.problem is None,
        "publishing": not pack.notes.get(OUTPUTS),
    }


def health(roster: Roster) -> dict[str, Any]:
    ok = not any(roster.problems.values())
    reports = {}
    for pack in roster:
        state = pack.state()
        verdict = _verdict(pack, state)
        ok = ok and all(verdict.values())
        reports[pack.id] = verdict | {name: state[name] for name in _SHOWN}
    return {"ok": ok, "packs": reports, "warnings": roster.warnings}
