"""Which packs need looking at first. The dashboard and the fleet report rank alike."""

from collections.abc import Collection
from typing import NamedTuple

# The worst first. Each has the alarms that put a pack there, the gravest first.
CONDITIONS = {
    "danger": ("thermal_event",),
    "alarm": (
        *("temperature_high", "voltage_high", "cell_drifting", "bms_protection", "voltage_low", "switch_open"),
        *("temperature_low", "charge_current_high", "discharge_current_high"),
    ),
    "worn": (),
    "unseen": ("link_lost", "implausible", "sensor_fault"),
    "watch": ("cell_imbalance", "time_to_go_low"),
    "unrated": (),
    "good": (),
}
WORDS = {
    "danger": "Fire risk",
    "alarm": "Alarm",
    "worn": "Worn out",
    "unseen": "No good data",
    "watch": "Watch",
    "unrated": "Health unknown",
    "good": "Good",
}
_PLACES = {condition: place for place, condition in enumerate(CONDITIONS)}
_OF_ALARM = {name: condition for condition, names in CONDITIONS.items() for name in names}
_GRAVITY = {name: place for place, name in enumerate(_OF_ALARM)}


class Rank(NamedTuple):
    """The lowest is the worst: by condition, under "alarm" by the gravest, and then by health."""

    place: int
    gravest: int
    soh: float
    condition: str


def rank(
    alarms: Collection[str],
    estimating: bool,
    soh: float | None,
    soh_hi: float | None,
    eol_soh: float,
    past_alarms: Collection[str] = (),
) -> Rank:
    """A pack is worn out only if its whole band says so."""
    found = [_OF_ALARM[name] for name in alarms]
    found += ["watch" for name in past_alarms if _OF_ALARM[name] in ("danger", "alarm")]
    if not estimating:
        found.append("unseen")
    if soh is None or soh_hi is None:
        found.append("unrated")
    else:
        found.append("worn" if soh_hi < eol_soh else "watch" if soh < eol_soh else "good")
    condition = min(found, key=_PLACES.__getitem__)
    gravest = min(map(_GRAVITY.__getitem__, alarms)) if condition == "alarm" else 0
    return Rank(_PLACES[condition], gravest, float("inf") if soh is None else soh, condition)


def worst_first(alarms: Collection[str]) -> list[str]:
    return sorted(alarms, key=_GRAVITY.__getitem__)
