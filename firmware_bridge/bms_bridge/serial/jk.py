"""JK, on the port marked GPS. Replies hold the settings password, so no raw frame is kept or shown."""

import struct

from bms_bridge.flags import FlagBits, switches
from bms_bridge.sampler import BMS_SOC, CELL, CURRENT, SWITCH_TEMPERATURE, TEMPERATURE, VOLTAGE, Values
from bms_bridge.serial.framing import Decoder, FrameFinder

MAX_FRAME_BYTES = 512
_READ_ALL = bytes.fromhex("4E57 0013 00000000 060300 00 00000000 68 00000129")
_TAGGED = struct.Struct(">BHBHBHBHBHBB")  # Three temperatures, voltage, current and state of charge.
_CELLS, _VERSION = 0x79, 0xC0
_ALARMS = 0x8B
_STATUS = 0x8C
_LATER_BYTES = {0x86: 1, 0x87: 2, 0x89: 4, 0x8A: 2, _ALARMS: 2, _STATUS: 2}  # Of the tags after the state of charge.
FLAGS = FlagBits(
    protections={
        1: "switch_temperature_high",
        2: "pack_voltage_high",
        3: "pack_voltage_low",
        4: "temperature_high",
        5: "charge_current_high",
        6: "discharge_current_high",
        8: "temperature_high",
        9: "temperature_low",
        10: "cell_voltage_high",
        11: "cell_voltage_low",
    },
    warnings={0: "soc_low", 7: "cell_imbalance"},
)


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
    transistors, first, second, voltage, current, percent = tagged[1::2]
    # The version is the last tag. Where a reply lacks it, only the newer coding would set the top bit or be small.
    newer = data[-1] == 1 if data[-2] == _VERSION else not 5000 < current < 0x8000
    centiamps = ((current & 0x7FFF) * (1 if current & 0x8000 else -1)) if newer else 10_000 - current
    cells = struct.iter_unpack(">BH", data[2 : 2 + data[1]])
    return {
        VOLTAGE: voltage / 100,
        CURRENT: centiamps / 100,
        TEMPERATURE + "1": _celsius(first),
        TEMPERATURE + "2": _celsius(second),
        SWITCH_TEMPERATURE: _celsius(transistors),
        BMS_SOC: percent / 100,
        **{f"{CELL}{number}": raw / 1000 for number, raw in cells},
        **_flags(data[2 + data[1] + _TAGGED.size :]),
    }


def _flags(data: bytes) -> Values:
    words: dict[int, int] = {}
    at = 0
    while at < len(data) and (size := _LATER_BYTES.get(data[at])) and at + size < len(data):
        words[data[at]] = int.from_bytes(data[at + 1 : at + 1 + size], "big")
        at += 1 + size
    values = FLAGS.decode(words[_ALARMS]) if _ALARMS in words else {}
    return values | (switches(words[_STATUS] & 1, words[_STATUS] & 2) if _STATUS in words else {})


def _celsius(raw: int) -> float | None:
    return float(raw) if raw <= 100 else 100.0 - raw if raw <= 150 else None
