"""JK, on the port marked GPS. Replies hold the settings password, so no raw frame is kept or shown."""

import struct

from bms_bridge.sampler import BMS_SOC, CELL, CURRENT, TEMPERATURE, VOLTAGE, Values
from bms_bridge.serial.framing import Decoder, FrameFinder

MAX_FRAME_BYTES = 512
_READ_ALL = bytes.fromhex("4E57 0013 00000000 060300 00 00000000 68 00000129")
_TAGGED = struct.Struct(">BHBHBHBHBHBB")  # Three temperatures, voltage, current and state of charge.
_CELLS, _VERSION = 0x79, 0xC0


def _size(head: bytes) -> int:
    size = int.from_bytes(head[2:], "big") + 2
    return size if 20 <= size <= MAX_FRAME_BYTES else 0


def _valid(frame: bytes) -> bool:
    return frame[-5] == 0x68 and sum(frame[:-4]) & 0xFFFF == int.from_bytes(frame[-2:], "big")


class Jk(Decoder):
    baud = 115_200
    reply_timeout_s = 5.0
    quiet_s = 0.1

    def __init__(self) -> None:
        super().__init__()
        self._finder = FrameFinder(b"NW", 4, _size, _valid)

    def requests(self) -> list[bytes]:
        return [_READ_ALL]

    def feed(self, data: bytes) -> list[Values]:
        return [_values(frame[11:-9]) for frame in self._finder.feed(data) if frame != _READ_ALL]


def _values(data: bytes) -> Values:
    if len(data) < 2 or data[0] != _CELLS or data[1] % 3 or len(data) < 2 + data[1] + _TAGGED.size:
        return {}
    tagged = _TAGGED.unpack_from(data, 2 + data[1])
    if tagged[::2] != tuple(range(0x80, 0x86)):
        return {}
    switches, first, second, voltage, current, percent = tagged[1::2]
    # The version is the last tag. Where a reply lacks it, only the newer coding would set the top bit or be small.
    newer = data[-1] == 1 if data[-2] == _VERSION else not 5000 < current < 0x8000
    centiamps = ((current & 0x7FFF) * (1 if current & 0x8000 else -1)) if newer else 10_000 - current
    cells = struct.iter_unpack(">BH", data[2 : 2 + data[1]])
    return {
        VOLTAGE: voltage / 100,
        CURRENT: centiamps / 100,
        TEMPERATURE + "1": _celsius(first),
        TEMPERATURE + "2": _celsius(second),
        "bms_switch_temperature_c": _celsius(switches),
        BMS_SOC: percent / 100,
        **{f"{CELL}{number}": raw / 1000 for number, raw in cells},
    }


def _celsius(raw: int) -> float | None:
    return float(raw) if raw <= 100 else 100.0 - raw if raw <= 150 else None
