"""The few lines that say which signals of a DBC are a pack's."""

import re
from pathlib import Path
from typing import Literal

from bms_bridge.options import Sign
from bms_bridge.settings import Finite, Settings, Text


class Signal(Settings):
    """`signal` is Name or Message.Name, with * and ? for several. Without `scale`, the DBC's unit is converted."""

    signal: Text
    scale: Finite | None = None
    offset: Finite = 0.0
    not_available: tuple[Finite, ...] = ()
    signed: bool | None = None
    when: dict[str, Finite] | None = None
    index: Text | None = None
    active: tuple[Finite, ...] = ()  # For a flag, the values that mean tripped or closed. By default, all but 0.


Signals = Text | Signal | list[Text | Signal]


class SignalMap(Settings):
    version: Literal[1] = 1
    protocol: Literal["pylontech"] | None = None
    dbc: Path | None = None
    voltage: Signals | None = None
    current: Signals | None = None
    temperatures: Signals | None = None
    cells: Signals | None = None
    cell_min: Signals | None = None
    cell_max: Signals | None = None
    soc: Text | Signal | None = None
    sign: Sign = "charge-positive"
    protections: dict[str, Signals] | None = None
    warnings: dict[str, Signals] | None = None
    charge_switch: Signals | None = None
    discharge_switch: Signals | None = None

    def __post_init__(self) -> None:
        named = any((self.voltage, self.current, self.temperatures, self.cells, self.cell_min, self.cell_max, self.soc))
        named = named or any((self.protections, self.warnings, self.charge_switch, self.discharge_switch))
        for name in (*(self.protections or ()), *(self.warnings or ())):
            if not re.fullmatch("[a-z][a-z0-9_]{0,59}", name):
                raise ValueError(f"name the flag '{name}' in lower-case letters, digits and _, as in short_circuit")
        if (self.protocol is None) == (self.dbc is None) or (self.protocol and named):
            raise ValueError("give either protocol = 'pylontech', or a dbc with its signals")
        if self.dbc and not (self.voltage or self.current):
            raise ValueError("a dbc needs a signal for voltage, for current, or for both")
