"""A BMS's protections, warnings and switches, under names that all protocols share."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Literal

from bms_bridge.sampler import CHARGE_SWITCH, DISCHARGE_SWITCH, PROTECTION, WARNING, Values

Condition = Literal[
    "cell_voltage_high", "cell_voltage_low", "pack_voltage_high", "pack_voltage_low", "cell_imbalance",
    "temperature_high", "temperature_low", "temperature_imbalance", "switch_temperature_high",
    "charge_current_high", "discharge_current_high", "short_circuit", "soc_high", "soc_low",
    "switch_fault", "sensor_fault", "communication_fault", "internal_fault", "locked", "other",
]  # fmt: skip

_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "closed"), 1.0),
    **dict.fromkeys(("false", "off", "no", "open"), 0.0),
}


class FlagBits:
    """What each bit of a word stands for. Several may share a condition.

    Args:
        protections: The conditions on which the device acts, by bit.
        warnings: Those of which it only advises.
        unlisted: The signal for every other bit, so that none is dropped.
        ignored: The bits that tell of no trouble, such as that a heater is on.
    """

    def __init__(
        self,
        protections: Mapping[int, Condition],
        warnings: Mapping[int, Condition],
        unlisted: str = PROTECTION + "other",
        ignored: Iterable[int] = (),
    ) -> None:
        signals = {bit: PROTECTION + name for bit, name in protections.items()}
        signals |= {bit: WARNING + name for bit, name in warnings.items()}
        self.masks = {unlisted: ~sum(1 << bit for bit in {*signals, *ignored})}
        for bit, signal in signals.items():
            self.masks[signal] = self.masks.get(signal, 0) | 1 << bit

    def decode(self, word: int) -> Values:
        return {signal: 1.0 if word & mask else 0.0 for signal, mask in self.masks.items()}


def check_flag_names(*names: str) -> None:
    """For the names that a user's map gives its flags."""
    for name in names:
        if not re.fullmatch("[a-z][a-z0-9_]{0,59}", name):
            raise ValueError(f"name the flag '{name}' in lower-case letters, digits and _, as in short_circuit")


def flags_of(*parts: Values) -> Values:
    """The flags of several words together, so that one does not clear what another has raised."""
    return {name: max(part.get(name) or 0.0 for part in parts) for one in parts for name in one}


def switches(charge: int, discharge: int) -> Values:
    return {CHARGE_SWITCH: float(bool(charge)), DISCHARGE_SWITCH: float(bool(discharge))}


def worst(states: Iterable[float | None], tripped: float | None) -> float | None:
    """One flag from several that mean the same. It is clear only where all of them are known to be."""
    found = set(states)
    if tripped in found:
        return tripped
    return None if None in found else found.pop()


def flag_state(written: object) -> float | None:
    """1.0 or 0.0 for a number or a word, and None for anything else."""
    text = str(written).strip().lower()
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return _WORDS.get(text)
    return None if math.isnan(number) else float(number != 0)
