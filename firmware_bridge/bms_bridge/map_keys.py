"""The keys that a signal map and a register map share, and the signals that they stand for."""

from collections.abc import Iterator
from typing import Any

from bms_bridge.sampler import (
    BMS_SOC,
    CELL,
    CELL_MAX,
    CELL_MIN,
    CHARGE_SWITCH,
    CURRENT,
    DISCHARGE_SWITCH,
    PROTECTION,
    TEMPERATURE,
    VOLTAGE,
    WARNING,
)
from bms_bridge.units import Dimension

_TARGETS: dict[str, tuple[str, Dimension | None]] = {
    "voltage": (VOLTAGE, "voltage"),
    "current": (CURRENT, "current"),
    "temperatures": (TEMPERATURE, "temperature"),
    "cells": (CELL, "voltage"),
    "cell_min": (CELL_MIN, "voltage"),
    "cell_max": (CELL_MAX, "voltage"),
    "soc": (BMS_SOC, None),
    "charge_switch": (CHARGE_SWITCH, None),
    "discharge_switch": (DISCHARGE_SWITCH, None),
}


def targets(signals: object) -> Iterator[tuple[str, str, Dimension | None, Any]]:
    """Each key of the map, with our signal, its dimension, and what the map gives for it."""
    for key, (target, dimension) in _TARGETS.items():
        yield key, target, dimension, getattr(signals, key) or []
    for key, prefix in (("protections", PROTECTION), ("warnings", WARNING)):
        for name, given in (getattr(signals, key) or {}).items():
            yield f"{key}.{name}", prefix + name, None, given
