"""JBD's UP16S rack packs, which have a function and a layout of their own under the Modbus CRC."""

import re
import struct

from bms_bridge.flags import FlagBits, flags_of, switches
from bms_bridge.sampler import (
    AMBIENT_TEMPERATURE,
    BMS_SOC,
    BMS_SOH,
    CELL,
    CURRENT,
    REMAINING,
    SWITCH_TEMPERATURE,
    TEMPERATURE,
    VOLTAGE,
    WARNING,
    Values,
    numbered,
)
from bms_bridge.serial.framing import Decoder, FrameFinder
from bms_bridge.serial.modbus import FAMILY, crc_holds, rtu_frame

STATUS = bytes.fromhex("78 1000 10A0")  # The function that reads, and the first and last register.
MAX_DATA_BYTES = 512
_HEAD_BYTES = 8
_PACK = struct.Struct(">H2xIHH4xHH2xHIIH32xH")
_MAX_CELLS = 32
_MAX_PROBES = 16
FAULTS = FlagBits(
    protections={
        0: "cell_voltage_high",
        1: "cell_voltage_low",
        2: "pack_voltage_high",
        3: "pack_voltage_low",
        **dict.fromkeys((4, 5), "charge_current_high"),
        **dict.fromkeys((6, 7), "discharge_current_high"),
        **dict.fromkeys((8, 10, 13), "temperature_high"),
        **dict.fromkeys((9, 11, 14), "temperature_low"),
        12: "switch_temperature_high",
        15: "cell_imbalance",
        16: "temperature_imbalance",
        17: "soc_low",
        18: "short_circuit",
        **dict.fromkeys((19, 20), "sensor_fault"),
        **dict.fromkeys((21, 22, 23), "switch_fault"),
        26: "internal_fault",
    },
    warnings={25: "soc_high"},  # A full pack is no fault.
)
_ALARMS = FlagBits(
    protections={},
    warnings={
        0: "cell_voltage_high",
        1: "cell_voltage_low",
        2: "pack_voltage_high",
        3: "pack_voltage_low",
        4: "charge_current_high",
        5: "discharge_current_high",
        **dict.fromkeys((6, 8, 11), "temperature_high"),
        **dict.fromkeys((7, 9, 12), "temperature_low"),
        10: "switch_temperature_high",
        13: "cell_imbalance",
        14: "temperature_imbalance",
        15: "soc_low",
        **dict.fromkeys((16, 17), "internal_fault"),
        18: "soc_high",
    },
    unlisted=WARNING + "other",
)


def _size(head: bytes) -> int:
    length = int.from_bytes(head[6:], "big")
    return _HEAD_BYTES + length + 2 if 0 < length <= MAX_DATA_BYTES else 0  # A request has no data.


class JbdUp16s(Decoder):
    reply_timeout_s = 1.0  # The first pack passes on the others' replies, which takes up to 0.6 s.
    family = FAMILY

    def __init__(self, address: int | None = 1) -> None:
        super().__init__(address)
        self._finder = FrameFinder(re.compile(rb".\x78", re.S), _HEAD_BYTES, _size, crc_holds)

    def requests(self) -> list[bytes]:
        assert self.address is not None
        return [rtu_frame(self.address, STATUS + bytes(2))]

    def feed(self, data: bytes) -> list[Values]:
        frames = [frame for frame in self._finder.feed(data) if self._is_ours(frame[0])]
        return [_values(frame[_HEAD_BYTES:-2]) if frame[1:4] == STATUS[:3] else {} for frame in frames]


def _values(data: bytes) -> Values:
    if len(data) < _PACK.size:
        return {}
    voltage, current, soc, remaining, transistors, air, soh, faults, alarms, closed, cells = _PACK.unpack_from(data)
    words = struct.unpack_from(f">{(len(data) - _PACK.size) // 2}H", data, _PACK.size)
    if cells > _MAX_CELLS or len(words) <= cells or words[cells] > min(_MAX_PROBES, len(words) - cells - 1):
        return {}
    return {
        VOLTAGE: voltage / 100,
        CURRENT: (current - 300_000) / 100,
        BMS_SOC: soc / 10_000,
        BMS_SOH: soh / 100,
        REMAINING: remaining / 100,
        SWITCH_TEMPERATURE: _celsius(transistors),
        AMBIENT_TEMPERATURE: _celsius(air),
        **numbered(CELL, [raw / 1000 for raw in words[:cells]]),
        **numbered(TEMPERATURE, [_celsius(raw) for raw in words[cells + 1 :][: words[cells]]]),
        **flags_of(FAULTS.decode(faults), _ALARMS.decode(alarms)),
        **switches(closed & 2, closed & 1),
    }


def _celsius(raw: int) -> float:
    return (raw - 500) / 10
