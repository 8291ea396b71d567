"""A BMS, a shunt or a board on a serial port."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import msgspec

from bms_bridge.options import Sign
from bms_bridge.serial.daly import Daly
from bms_bridge.serial.framing import Decoder
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.jk import Jk
from bms_bridge.serial.lines import TextLines, names_a_measurement
from bms_bridge.serial.link import Link
from bms_bridge.serial.pace import Pace
from bms_bridge.serial.pylontech import Pylontech
from bms_bridge.serial.seplos_v2 import SeplosV2
from bms_bridge.serial.vedirect import VeDirect
from bms_bridge.settings import Positive, Settings, Text, check_pace
from bms_bridge.sources.line_source import LineSource
from bms_bridge.sources.ports import Place, SerialPlace

Address = Annotated[int, msgspec.Meta(ge=0, le=255)]
Board = Annotated[int, msgspec.Meta(ge=1, le=31)]
Timeout = Annotated[float, msgspec.Meta(gt=0, le=60)]


class LineSettings(Settings, kw_only=True):
    sign: Sign = "charge-positive"
    period_s: Positive = 1.0
    stale_s: Positive = 10.0

    def __post_init__(self) -> None:
        check_pace(self.period_s, self.stale_s)


class SerialSettings(LineSettings, kw_only=True):
    port: Path
    baud: Annotated[int, msgspec.Meta(gt=0, le=20_000_000)] | None = None


class PolledSettings(SerialSettings, kw_only=True):
    listen_only: bool = False
    reply_timeout_s: Timeout | None = None


class AddressSettings(PolledSettings, kw_only=True):
    address: Address | None = None


class DalySettings(PolledSettings, kw_only=True):
    address: Board | None = None


class JbdSettings(PolledSettings, kw_only=True):
    current_step_ma: Literal[10, 100] | None = None


class BoardSettings(SerialSettings, kw_only=True):
    clock: Literal["host", "device"] = "host"


class LinesSettings(BoardSettings, kw_only=True):
    columns: tuple[Text, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.columns and not names_a_measurement(self.columns):
            raise ValueError("columns names no voltage or current, such as 'voltage_v' or 'current_ma'")


class LinkSettings(BoardSettings, kw_only=True):
    send_estimates: bool = False


class SerialSource(LineSource):
    settings_type: ClassVar[type] = SerialSettings

    def place(self, decoder: Decoder) -> Place:
        return SerialPlace(self.settings.port, self.settings.baud or decoder.baud)


class AddressSource(SerialSource):
    """Without an address, it reads the protocol's usual one."""

    settings_type: ClassVar[type] = AddressSettings

    def new_decoder(self) -> Decoder:
        return self.decoder_type() if self.settings.address is None else self.decoder_type(self.settings.address)


class VeDirectSource(SerialSource):
    decoder_type = VeDirect


class JbdSource(SerialSource):
    settings_type = JbdSettings
    kin = "the source jbd-up16s"

    def new_decoder(self) -> Decoder:
        return Jbd(self.settings.current_step_ma)


class JkSource(SerialSource):
    settings_type = PolledSettings
    decoder_type = Jk
    kin = "the source jk-pb"


class DalySource(SerialSource):
    settings_type = DalySettings
    kin = "the source daly-d2 or daly-81, or their board's number as address"

    def new_decoder(self) -> Decoder:
        return Daly(self.flipped, self.settings.address)


class SeplosV2Source(AddressSource):
    decoder_type = SeplosV2
    kin = "baud = 19200, or the source seplos-v3"


class PaceSource(AddressSource):
    decoder_type = Pace
    kin = "the source pylontech-rs485 or modbus-rtu"


class PylontechSource(AddressSource):
    decoder_type = Pylontech
    kin = "baud = 9600"


class LinesSource(SerialSource):
    settings_type = LinesSettings

    def new_decoder(self) -> Decoder:
        return TextLines(self.settings.columns)


class LinkSource(SerialSource):
    settings_type = LinkSettings
    decoder_type = Link

    def send(self, estimate: Mapping[str, Any], alarm_bits: int) -> None:
        assert isinstance(self.station.decoder, Link)
        if self.settings.send_estimates and self._line:
            with suppress(OSError):  # The next read finds the link gone, and says so.
                self._line.write(self.station.decoder.estimate_frame(estimate, alarm_bits))
