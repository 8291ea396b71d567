"""The sources that stand on Modbus. They are apart from the others, so that only their users load pymodbus."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from bms_bridge.errors import InputError
from bms_bridge.serial.daly_modbus import BOARD_0, Daly81, DalyD2
from bms_bridge.serial.framing import Decoder
from bms_bridge.serial.jbd_up16s import JbdUp16s
from bms_bridge.serial.jk_pb import JkPb
from bms_bridge.serial.mapped_modbus import MappedModbus
from bms_bridge.serial.modbus import Rtu, Tcp
from bms_bridge.serial.register_map import RegisterMap
from bms_bridge.serial.seplos_v3 import SeplosV3
from bms_bridge.settings import Text, convert, read_toml
from bms_bridge.sources.line_source import LineSource
from bms_bridge.sources.ports import Place, SerialPlace, TcpPlace
from bms_bridge.sources.serial_port import (
    Address,
    AddressSettings,
    AddressSource,
    DalySettings,
    LineSettings,
    PolledSettings,
    SerialSource,
    Timeout,
)

_HOST_AND_PORT = re.compile(r"(?:\[(.+)\]|([^:]+)):(\d{1,5})")


class JkPbSettings(AddressSettings, kw_only=True):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.address == 0 and not self.listen_only:
            raise ValueError("the pack at address 0 is the master, which polls the others. Set listen_only = true")


class JkPbSource(AddressSource):
    settings_type = JkPbSettings
    decoder_type = JkPb
    kin = "the source jk, or listen_only = true where one pack is the master"


class JbdUp16sSource(AddressSource):
    decoder_type = JbdUp16s
    kin = "the source jbd"


class SeplosV3Source(AddressSource):
    decoder_type = SeplosV3
    kin = "the source seplos-v2"


class DalyD2Source(SerialSource):
    settings_type = AddressSettings
    kin = "the source daly or daly-81"

    def new_decoder(self) -> Decoder:
        return DalyD2(self.flipped) if self.settings.address is None else DalyD2(self.flipped, self.settings.address)


class Daly81Source(SerialSource):
    settings_type = DalySettings
    kin = "the source daly or daly-d2"

    def new_decoder(self) -> Decoder:
        return Daly81(self.flipped, BOARD_0 + (self.settings.address or 1))


class RtuSettings(PolledSettings, kw_only=True):
    map: Path
    address: Address = 1
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1


class TcpSettings(LineSettings, kw_only=True):
    host: Text
    port: Annotated[int, msgspec.Meta(ge=1, le=65_535)] = 502
    map: Path
    address: Address = 1
    framing: Literal["tcp", "rtu"] = "tcp"
    reply_timeout_s: Timeout | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if found := _HOST_AND_PORT.fullmatch(self.host):
            self.host = found[1] or found[2]
            self.port = int(found[3])
        if not 0 < self.port <= 65_535 or "/" in self.host:
            raise ValueError("host is a name or an IP address, and may end in a port, as in gateway:502")


class _MappedSource(LineSource):
    def __init__(self, settings: Any) -> None:
        table = read_toml(settings.map)
        try:
            self._map = convert(table, RegisterMap, "")
            super().__init__(settings)
        except InputError as error:
            raise InputError(f"{settings.map}: {error}") from error
        self.flipped |= self._map.sign == "discharge-positive"


class ModbusRtuSource(_MappedSource):
    settings_type = RtuSettings

    def place(self, decoder: Decoder) -> Place:
        settings = self.settings
        return SerialPlace(settings.port, settings.baud or decoder.baud, settings.parity, settings.stop_bits)

    def new_decoder(self) -> Decoder:
        return MappedModbus(self._map, self.settings.address, Rtu())


class ModbusTcpSource(_MappedSource):
    settings_type = TcpSettings
    address_key = "host"

    def place(self, decoder: Decoder) -> Place:
        return TcpPlace(self.settings.host, self.settings.port, f"framing = '{self.settings.framing}'")

    def new_decoder(self) -> Decoder:
        return MappedModbus(self._map, self.settings.address, Tcp() if self.settings.framing == "tcp" else Rtu())
