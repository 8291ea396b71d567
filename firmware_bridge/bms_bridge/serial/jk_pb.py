"""JK's PB inverter series, on RS485. One kind of report holds passwords, so no raw frame is kept or shown."""

import struct

from bms_bridge.flags import FlagBits, switches
from bms_bridge.sampler import (
    BMS_SOC,
    BMS_SOH,
    CELL,
    CURRENT,
    REMAINING,
    SWITCH_TEMPERATURE,
    TEMPERATURE,
    VOLTAGE,
    Values,
)
from bms_bridge.serial.framing import Decoder, FrameFinder
from bms_bridge.serial.modbus import FAMILY, crc_holds, rtu_frame

START = b"\x55\xaa\xeb\x90"
REPORT_BYTES = 300
# In form a write of 0 to register 0x1620. That register holds no setting, and only calls up the report.
POLL = bytes.fromhex("10 1620 0001 02 0000")
_LIVE = 2
_SIZES = (308, 309, 310)  # The report, up to two stray bytes as the line turns, and the Modbus acknowledgement.
_PACK = struct.Struct("<h4xI4xi4xI3xBi12xB7xBB")
_PROBES = {162: 0x02, 164: 0x04, 256: 0x10, 258: 0x20}  # By offset, the bit that says that it is fitted.
_UNPLUGGED = -2000
FLAGS = FlagBits(
    protections={
        1: "switch_temperature_high",
        **dict.fromkeys((2, 3), "sensor_fault"),
        4: "cell_voltage_high",
        5: "pack_voltage_high",
        6: "charge_current_high",
        **dict.fromkeys((7, 14), "short_circuit"),
        **dict.fromkeys((8, 15), "temperature_high"),
        9: "temperature_low",
        10: "internal_fault",
        11: "cell_voltage_low",
        12: "pack_voltage_low",
        13: "discharge_current_high",
        **dict.fromkeys((16, 17, 20), "switch_fault"),
    },
    warnings={0: "sensor_fault", 21: "temperature_high"},
    ignored=(18, 19),  # No GPS is plugged in; the password is due for a change.
)


def _valid(frame: bytes) -> bool:
    summed = sum(frame[: REPORT_BYTES - 1]) & 0xFF == frame[REPORT_BYTES - 1]
    return summed and frame[-7] == POLL[0] and crc_holds(frame[-8:])


class JkPb(Decoder):
    """A report does not name its pack. The acknowledgement behind it does, so the two are one frame here."""

    baud = 115_200
    family = FAMILY

    def __init__(self, address: int | None = 1) -> None:
        super().__init__(address)
        self._finder = FrameFinder(START, len(START), lambda _: _SIZES, _valid)

    def requests(self) -> list[bytes]:
        assert self.address is not None
        return [rtu_frame(self.address, POLL)]

    def feed(self, data: bytes) -> list[Values]:
        frames = [frame for frame in self._finder.feed(data) if self._is_ours(frame[-8])]
        return [_values(frame) if frame[4] == _LIVE else {} for frame in frames]


def _values(report: bytes) -> Values:
    *cells_mv, present = struct.unpack_from("<32HI", report, 6)
    transistors, voltage, current, alarms, soc, remaining, soh, charge, discharge = _PACK.unpack_from(report, 144)
    return {
        VOLTAGE: voltage / 1000,
        CURRENT: current / 1000,
        BMS_SOC: soc / 100,
        BMS_SOH: soh / 100,
        REMAINING: remaining / 1000,
        SWITCH_TEMPERATURE: transistors / 10,
        **{f"{CELL}{at + 1}": raw / 1000 for at, raw in enumerate(cells_mv) if present >> at & 1},
        **_probes(report),
        **FLAGS.decode(alarms),
        **switches(charge, discharge),
    }


def _probes(report: bytes) -> Values:
    fitted = report[214] or 0x06  # A report that marks none still has the first two.
    values: Values = {}
    for number, (offset, bit) in enumerate(_PROBES.items(), 1):
        (raw,) = struct.unpack_from("<h", report, offset)
        if fitted & bit and (raw or number <= 2):  # A model with two probes leaves the other places at 0.
            values[f"{TEMPERATURE}{number}"] = None if raw == _UNPLUGGED else raw / 10
    return values
