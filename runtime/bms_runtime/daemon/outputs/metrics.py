"""States in Prometheus's text format. It is written here, as the client library takes ten times as long for a fleet."""

from collections.abc import Iterator
from typing import Any

from bms_runtime.alarms.names import ALARMS
from bms_runtime.daemon.state import LINK_LOST, State

_BANDED = {
    "soc{}": "State of charge, from 0 to 1",
    "eod{}_s": "Seconds of work until the end of discharge",
    "soh{}": "State of health: the capacity over the nominal one",
    "rul{}_cycles": "Equivalent full cycles until the end of life",
    "rul{}_days": "Days until the end of life, at the recent use",
    "usable{}_ah": "Ampere-hours that can still be drawn",
    "energy{}_wh": "Watt-hours that can still be drawn",
}
_EDGES = {"": "", "_lo": "; its 10 % quantile", "_hi": "; its 90 % quantile"}
HELP = {
    **{name.format(edge): text + words for name, text in _BANDED.items() for edge, words in _EDGES.items()},
    "voltage_v": "The pack's voltage, in volts",
    "current_a": "The pack's current, in amperes; positive charges",
    "capacity_ah": "What a full discharge now gives, in ampere-hours",
    "resistance_ohm": "The pack's resistance, in ohms",
    "cycles": "Equivalent full cycles so far",
    "weakest_cell": "The number of the cell with the lowest voltage",
    "time_to_full_s": "Seconds until the charge ends",
    "max_charge_a": "The charge current that is safe for 10 s, in amperes",
    "max_discharge_a": "The discharge current that is safe for 10 s, in amperes",
    "bms_soc": "The state of charge that the BMS itself reports, from 0 to 1",
    "imbalance_ah": "Ampere-hours that balancing the cells would give back",
    "suspect_cell": "The number of the cell that has moved away from the others",
    "suspect_cost_ah": "Usable ampere-hours that the suspect cell costs",
    "eod_with_pauses_s": "Seconds until the end of discharge, with the usual pauses",
    "temperature_c": "The mean of the probes, in degrees Celsius",
    "temperature_min_c": "The coldest probe, in degrees Celsius",
    "temperature_max_c": "The hottest probe, in degrees Celsius",
    "cell_min_v": "The lowest cell's voltage, in volts",
    "cell_max_v": "The highest cell's voltage, in volts",
    "imbalance_v": "The highest cell's voltage less the lowest's, in volts",
    "sensor_offset_a": "What the current sensor is thought to read at 0 A, in amperes",
    "finished_cycles": "Measurements of capacity in the history",
    "link_age_s": "Seconds since the last voltage and current were measured",
    "readings": "Readings that the estimator has been given since the daemon started",
    "dropped_messages": "MQTT messages that found no room since the daemon started",
    "link_up": "1 while voltage and current arrive, and else 0",
    "warnings": "How many warnings the pack has; /health gives their words",
}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def metrics_text(states: list[State], daemon_warnings: int) -> bytes:
    labels = [f'pack="{state["pack"].translate(_ESCAPES)}"' for state in states]
    families = []
    for name, text in HELP.items():
        known = ((label, one) for label, one in zip(labels, _values(name, states), strict=True) if one is not None)
        families.append(_family(name, text, "".join([f"bms_{name}{{{label}}} {float(one)}\n" for label, one in known])))
    alarms = [
        f'bms_alarm{{alarm="{alarm}",{label}}} {"1.0" if alarm in state["alarms"] else "0.0"}\n'
        for label, state in zip(labels, states, strict=True)
        for alarm in ALARMS
    ]
    families.append(_family("alarm", "1 while the alarm is raised, and else 0", "".join(alarms)))
    for name, text, value in (
        ("packs", "How many packs the daemon runs", len(states)),
        ("daemon_problems", "How many problems keep packs from being seen; /health gives their words", daemon_warnings),
    ):
        families.append(_family(name, text, f"bms_{name} {float(value)}\n"))
    return b"".join(families)


def _values(name: str, states: list[State]) -> Iterator[Any]:
    if name == "link_up":
        return (state["link_age_s"] is not None and LINK_LOST not in state["alarms"] for state in states)
    return (len(state[name]) if name == "warnings" else state[name] for state in states)


def _family(name: str, text: str, lines: str) -> bytes:
    return f"# HELP bms_{name} {text}.\n# TYPE bms_{name} gauge\n{lines}".encode() if lines else b""
