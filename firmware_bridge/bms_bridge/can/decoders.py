"""Choosing the decoder that a signal map asks for."""

from pathlib import Path

from bms_bridge.can.dbc_decoder import DbcDecoder
from bms_bridge.can.low_voltage import LowVoltageDecoder
from bms_bridge.can.signal_map import SignalMap
from bms_bridge.errors import InputError
from bms_bridge.settings import convert, read_toml

Decoder = DbcDecoder | LowVoltageDecoder


def new_decoder(signals: SignalMap) -> Decoder:
    return DbcDecoder(signals) if signals.dbc else LowVoltageDecoder(signals.sign)


def read_map(name: str) -> SignalMap:
    """From "pylontech", or from the path of a TOML file."""
    if name == "pylontech":
        return SignalMap(protocol="pylontech")
    path = Path(name)
    if path.suffix.lower() == ".dbc" or not path.exists():
        raise InputError(
            f"--can takes pylontech or a TOML file, not '{name}'. For a DBC, write one with three lines: "
            "dbc = 'pack.dbc', voltage = 'ItsVoltageSignal' and current = 'ItsCurrentSignal'."
        )
    table = read_toml(path)
    try:
        return convert(table, SignalMap, "", path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
