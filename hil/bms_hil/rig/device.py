"""What a simulated BMS is given, and what it does with it."""

from typing import NamedTuple

from bms_bridge.flags import FlagBits
from bms_bridge.sampler import PROTECTION, WARNING


class PackState(NamedTuple):
    """`protections` names the conditions that have tripped, such as "short_circuit"."""

    time_s: float
    voltage_v: float
    current_a: float
    temperature_c: float = 25.0
    cells_v: tuple[float, ...] = ()
    protections: tuple[str, ...] = ()
    charge_on: bool = True
    discharge_on: bool = True


def tripped_bits(table: FlagBits, state: PackState) -> int:
    """A condition that the protocol has only as a warning is sent as one, and one that it lacks as "other"."""
    word = 0
    for name in state.protections:
        signals = (PROTECTION + name, WARNING + name, PROTECTION + "other", WARNING + "other")
        mask = next(table.masks[signal] for signal in signals if signal in table.masks)
        word |= mask & -mask  # Its lowest bit.
    return word


class Device:
    """A device either talks unasked or answers requests."""

    def report(self, state: PackState) -> bytes:
        return b""

    def answer(self, request: bytes, state: PackState) -> bytes:
        return b""
