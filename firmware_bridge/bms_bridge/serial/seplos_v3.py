"""Seplos V3, on Modbus."""

from bms_bridge.flags import switches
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
    Values,
    numbered,
)
from bms_bridge.serial.framing import FlagRequest, decikelvin_c
from bms_bridge.serial.modbus import COILS, INPUT, ModbusDecoder, Read, Words, signed
from bms_bridge.serial.seplos_flags import V3_FLAGS

PACK = Read(INPUT, 0x1000, 18)
CELLS = Read(INPUT, 0x1100, 26)
EVENTS = Read(COILS, 0x1200, 144)
FLAG_COILS = range(0x1248, 0x1290)
DISCHARGE_COIL = 0x1278
_MAX_CELL_MV = 5000


class SeplosV3(ModbusDecoder):
    baud = 19_200
    known_reads = (PACK, PACK._replace(length=17), CELLS, EVENTS)

    def __init__(self, address: int | None = 0) -> None:
        super().__init__(address)
        self._events = FlagRequest(self.warnings)
        self._cell_count = 0

    def reads(self) -> list[Read]:
        return [CELLS, *[EVENTS] * self._events.due, PACK]

    def values(self, function: int, words: Words) -> Values:
        if function == COILS and FLAG_COILS[0] in words and FLAG_COILS[-1] in words:
            self._events.answered()
            flags = V3_FLAGS.decode(sum(words[coil] << bit for bit, coil in enumerate(FLAG_COILS)))
            return flags | switches(words[DISCHARGE_COIL + 1], words[DISCHARGE_COIL])
        if function == INPUT and CELLS.first in words and len(words) >= CELLS.length:
            return self._cells([words[CELLS.first + at] for at in range(CELLS.length)])
        if function == INPUT and PACK.first in words and PACK.first + 6 in words:
            self._events.count_round()
            voltage, current, remaining, _, _, soc, soh = (words[PACK.first + at] for at in range(7))
            return {
                VOLTAGE: voltage / 100,
                CURRENT: signed(current) / 100,
                REMAINING: remaining / 100,
                BMS_SOC: soc / 1000,
                BMS_SOH: soh / 1000,
            }
        return {}

    def _cells(self, words: list[int]) -> Values:
        cells_mv = words[:16]
        if max(cells_mv) > _MAX_CELL_MV:  # The totals of a whole bank come in a reply of the same length.
            return {}
        # A shorter pack pads with zeros. A cell that has been seen stays, as its 0 V is news.
        self._cell_count = max([self._cell_count, *(number for number, raw in enumerate(cells_mv, 1) if raw)])
        return {
            **numbered(CELL, [raw / 1000 for raw in cells_mv[: self._cell_count]]),
            **numbered(TEMPERATURE, [decikelvin_c(raw) for raw in words[16:20]]),
            AMBIENT_TEMPERATURE: decikelvin_c(words[24]),
            SWITCH_TEMPERATURE: decikelvin_c(words[25]),
        }
