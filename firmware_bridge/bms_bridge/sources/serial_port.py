"""A BMS, a shunt or a board on a serial port."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from select import select
from termios import error as terminal_error
from typing import Annotated, Any, ClassVar, Literal

import msgspec
from serial import Serial

from bms_bridge import clock
from bms_bridge.errors import InputError
from bms_bridge.options import Sign
from bms_bridge.sampler import CURRENT, Reading, Sampler, Values
from bms_bridge.serial.daly import Daly
from bms_bridge.serial.framing import DEVICE_TIME, Decoder
from bms_bridge.serial.jbd import Jbd
from bms_bridge.serial.jk import Jk
from bms_bridge.serial.lines import TextLines, names_a_measurement
from bms_bridge.serial.link import Link
from bms_bridge.serial.vedirect import VeDirect
from bms_bridge.settings import Positive, Settings, Text, check_pace
from bms_bridge.sources.base import Source

_UNDECODED_BYTES = 1000
_MOST_BYTES = 4096


class SerialSettings(Settings, kw_only=True):
    port: Path
    baud: Annotated[int, msgspec.Meta(gt=0, le=20_000_000)] | None = None
    sign: Sign = "charge-positive"
    period_s: Positive = 1.0
    stale_s: Positive = 10.0

    def __post_init__(self) -> None:
        check_pace(self.period_s, self.stale_s)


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


class SerialSource(Source):
    """Opens the one port that it is given, and writes only read requests."""

    settings_type: ClassVar[type] = SerialSettings
    link_errors = (*Source.link_errors, terminal_error)
    decoder_type: type[Decoder]

    def __init__(self, settings: SerialSettings) -> None:
        super().__init__(settings)
        self._port: Serial | None = None
        self._decoder = self.new_decoder()
        self._on_device_clock = getattr(settings, "clock", "host") == "device"
        self._undecoded = 0

    def new_decoder(self) -> Decoder:
        return self.decoder_type()

    @property
    def warnings(self) -> list[str]:
        found = list(self._decoder.warnings.values())
        if self._undecoded > _UNDECODED_BYTES and not found:
            return ["Bytes arrive, but no frame decodes. Check the type of source and the baud rate."]
        return found

    def connect(self) -> None:
        settings, self._decoder = self.settings, self.new_decoder()
        try:
            self._port = Serial(str(settings.port), settings.baud or self._decoder.baud, timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            cause = "another program has it" if "lock" in str(error) else os.strerror(getattr(error, "errno", 0) or 25)
            raise InputError(
                f"Cannot open {settings.port}: {cause}. Check the cable, the name and membership of group dialout."
            ) from error
        # A polled device answers once a period already, however long its replies take.
        self._sampler = Sampler(0.0 if self._decoder.requests() else settings.period_s, settings.stale_s)
        self._round: list[bytes] = []
        self._round_s = self._next_s = 0.0
        self._awaiting = False

    def disconnect(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def poll(self, timeout_s: float) -> list[Reading]:
        assert self._port
        deadline_s, readings = clock.monotonic_s() + timeout_s, list[Reading]()
        while True:
            wake_s = min(self._ask(clock.monotonic_s()), deadline_s)
            if select([self._port], [], [], max(wake_s - clock.monotonic_s(), 0))[0]:
                data = self._waiting(self._port)
                now_s = clock.monotonic_s()
                frames = self._decoder.feed(data)
                self._undecoded = 0 if frames else self._undecoded + len(data)
                if frames:
                    self._awaiting, self._next_s = False, now_s + self._decoder.quiet_s
                readings += filter(None, (self._sample(now_s, values) for values in frames))
            if readings or clock.monotonic_s() >= deadline_s:
                return readings

    @staticmethod
    def _waiting(port: Serial) -> bytes:
        """One read may leave behind what the kernel has received and not yet passed on."""
        data = port.read(_MOST_BYTES)
        while len(data) < _MOST_BYTES and (more := port.read(_MOST_BYTES - len(data))):
            data += more
        return data

    def _ask(self, now_s: float) -> float:
        """Send the next request if it is due, and return when to look again."""
        due_s = self._next_s if self._round or self._awaiting else max(self._next_s, self._round_s)
        if now_s < due_s:
            return due_s
        if self._awaiting:
            self._decoder.unanswered()
            self._awaiting = False
            return now_s
        if not self._round:
            self._round, self._round_s = self._decoder.requests(), now_s + self.settings.period_s
        if self._round:
            self._write(self._round.pop(0))
            self._awaiting, self._next_s = True, now_s + self._decoder.reply_timeout_s
        return self._next_s if self._awaiting else self._round_s

    def _write(self, data: bytes) -> None:
        if self._port:
            with suppress(BlockingIOError):  # The device is not listening; pyserial would wait for it.
                os.write(self._port.fileno(), data)

    def _sample(self, now_s: float, values: Values) -> Reading | None:
        if self.settings.sign == "discharge-positive" and (current_a := values.get(CURRENT)):
            values[CURRENT] = -current_a
        device_s = values.pop(DEVICE_TIME, None)
        if not self._on_device_clock:
            return self._sampler.add(now_s, values)
        if device_s is None:
            self._decoder.warnings["clock"] = "With clock = 'device', each line needs a time. Add one, such as time_ms."
            return None
        reading = self._sampler.add(device_s, values)
        return reading and reading._replace(clock="device")


class VeDirectSource(SerialSource):
    decoder_type = VeDirect


class JbdSource(SerialSource):
    decoder_type = Jbd


class JkSource(SerialSource):
    decoder_type = Jk


class DalySource(SerialSource):
    decoder_type = Daly

    def new_decoder(self) -> Decoder:
        return Daly(flipped=self.settings.sign == "discharge-positive")


class LinesSource(SerialSource):
    settings_type = LinesSettings
    decoder_type = TextLines

    def new_decoder(self) -> Decoder:
        return TextLines(self.settings.columns)


class LinkSource(SerialSource):
    settings_type = LinkSettings
    decoder_type = Link

    def send(self, estimate: Mapping[str, Any], alarm_bits: int) -> None:
        assert isinstance(self._decoder, Link)
        if self.settings.send_estimates:
            with suppress(OSError):  # The next read finds the link gone, and says so.
                self._write(self._decoder.estimate_frame(estimate, alarm_bits))
