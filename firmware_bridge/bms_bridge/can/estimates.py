"""Estimates as CAN frames, laid out by the DBC that ships beside this file."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from bms_bridge.can.dbc import load_dbc

DBC = Path(__file__).with_name("bms_edge.dbc")
FRAME_COUNT = 5


@cache
def _messages() -> list[Any]:
    return load_dbc(DBC).messages


def estimate_frames(estimate: Mapping[str, Any], alarm_bits: int, count: int) -> Iterator[bytes]:
    """For consecutive identifiers. A signal of all ones is unknown."""
    values = {**estimate, "alarms": alarm_bits, "counter": count % 255}
    for message in _messages():
        raws = {}
        for signal in message.signals:
            value, unknown = values.get(signal.name), (1 << signal.length) - 1
            raws[signal.name] = unknown if value is None else min(max(round(value / signal.scale), 0), unknown - 1)
        yield message.encode(raws, scaling=False, strict=False)
