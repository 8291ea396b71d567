"""The few lines that say which signals of a DBC are a pack's."""

import re
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from bms_bridge.flags import check_flag_names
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


Protocol = Literal["pylontech", "daly"]


class Request(Settings):
    """A frame that asks the BMS to report. `data` is in hex. Without `extended`, the size of `id` decides."""

    id: Annotated[int, msgspec.Meta(ge=0, lt=1 << 29)]
    data: str = "00 00 00 00 00 00 00 00"
    extended: bool | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r" *(?:[0-9A-Fa-f]{2} *){0,8}", self.data):
            raise ValueError("data is up to eight bytes in hex, as in '01 FF'")
        if self.extended is False and self.id > 0x7FF:
            raise ValueError("an id over 0x7FF is extended; leave out extended = false")


class SignalMap(Settings):
    version: Literal[1] = 1
    protocol: Protocol | None = None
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
    j1939: bool | None = None
    address: Annotated[int, msgspec.Meta(ge=0, le=255)] | None = None
    requests: Annotated[tuple[Request, ...], msgspec.Meta(max_length=64)] = ()

    def __post_init__(self) -> None:
        named = any((self.voltage, self.current, self.temperatures, self.cells, self.cell_min, self.cell_max, self.soc))
        named = named or any((self.protections, self.warnings, self.charge_switch, self.discharge_switch))
        check_flag_names(*(self.protections or ()), *(self.warnings or ()))
        if (self.protocol is None) == (self.dbc is None) or (self.protocol and named):
            raise ValueError("give either protocol = 'pylontech' or 'daly', or a dbc with its signals")
        if self.protocol == "pylontech" and self.address is not None:
            raise ValueError("the frames of 'pylontech' have no address; leave it out")
        if self.dbc and not (self.voltage or self.current):
            raise ValueError("a dbc needs a signal for voltage, for current, or for both")
