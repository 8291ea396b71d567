"""Choosing the decoder that a signal map asks for."""

from pathlib import Path
from typing import get_args

from bms_bridge.can.daly import DalyDecoder
from bms_bridge.can.dbc_decoder import DbcDecoder
from bms_bridge.can.low_voltage import LowVoltageDecoder
from bms_bridge.can.signal_map import Protocol, SignalMap
from bms_bridge.errors import InputError
from bms_bridge.settings import convert, read_toml

Decoder = DbcDecoder | LowVoltageDecoder | DalyDecoder


def new_decoder(signals: SignalMap) -> Decoder:
    if signals.protocol == "daly":
        return DalyDecoder(signals.sign, signals.address)
    return DbcDecoder(signals) if signals.dbc else LowVoltageDecoder(signals.sign)


def read_map(name: str) -> SignalMap:
    """From the name of a protocol, or from the path of a TOML file."""
    for protocol in get_args(Protocol):
        if name == protocol:
            return SignalMap(protocol=protocol)
    path = Path(name)
    if path.suffix.lower() == ".dbc" or not path.exists():
        raise InputError(
            f"--can takes pylontech, daly or a TOML file, not '{name}'. For a DBC, write one with three lines: "
            "dbc = 'pack.dbc', voltage = 'ItsVoltageSignal' and current = 'ItsCurrentSignal'."
        )
    table = read_toml(path)
    try:
        return convert(table, SignalMap, "", path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
