"""Daly's two kinds of Modbus: the older at address 0xD2, and that of the H, K, M and S series from 0x81 up."""

from typing import ClassVar, NamedTuple

from bms_bridge.flags import Condition, FlagBits, switches
from bms_bridge.sampler import (
    BMS_SOC,
    CELL,
    CURRENT,
    REMAINING,
    SWITCH_TEMPERATURE,
    TEMPERATURE,
    VOLTAGE,
    Values,
    numbered,
)
from bms_bridge.serial import daly_data
from bms_bridge.serial.framing import FlagRequest
from bms_bridge.serial.modbus import HOLDING, ModbusDecoder, Read, Rtu, Words

BOARD_0 = 0x80
REPLY_SHIFT = 0x50 - BOARD_0
_BOARDS = range(1, 32)
_PROBES = 8
_NO_PROBE = 0xFF

# Each has three bits for a level. Level 1 advises, and a higher one opens a switch.
_LEVELS: dict[int, Condition] = {
    0: "cell_voltage_high",
    3: "cell_voltage_low",
    8: "cell_imbalance",
    11: "temperature_high",
    16: "temperature_low",
    19: "temperature_high",
    24: "temperature_low",
    27: "temperature_imbalance",
    32: "pack_voltage_high",
    35: "pack_voltage_low",
    40: "charge_current_high",
    43: "discharge_current_high",
    56: "switch_temperature_high",
    59: "temperature_high",  # Thermal runaway.
}
NEWER_FLAGS = FlagBits(
    protections={
        **{bit + higher: name for bit, name in _LEVELS.items() for higher in (1, 2)},
        **dict.fromkeys((22, 30), "switch_temperature_high"),
        **dict.fromkeys((23, 31, *range(91, 97)), "sensor_fault"),
        38: "short_circuit",
        46: "cell_voltage_low",  # Too low to be charged.
        47: "cell_voltage_high",
        **dict.fromkeys((88, 89, 90, 97, 98, 99), "internal_fault"),
        **dict.fromkeys(range(100, 104), "switch_fault"),
        **dict.fromkeys(range(104, 108), "locked"),
    },
    warnings={
        **_LEVELS,
        **dict.fromkeys((7, 15), "communication_fault"),
        **dict.fromkeys((48, 49, 50), "soc_low"),
        **dict.fromkeys((51, 52, 53, 111), "other"),
    },
    ignored=(6, 14, 39, 54, 55, 108, 109, 110),  # What is plugged in or running. A healthy pack was seen to set 55.
)


class Layout(NamedTuple):
    """Registers. The cells start at 0 and end at the probes, which the voltage, current and SoC follow."""

    probes: int
    counts: int  # Of cells, and then of probes.
    state: int
    remaining: int
    switches: int
    switch_temperature: int
    faults: range
    flags: FlagBits


class _DalyModbus(ModbusDecoder):
    layout: ClassVar[Layout]

    def __init__(self, flipped: bool, address: int | None, framing: Rtu) -> None:
        super().__init__(address, framing)
        self._sign = daly_data.SignCheck(self.warnings, flipped)

    def values(self, function: int, words: Words) -> Values:
        return self._state(words) | self._measurements(words) if function == HOLDING else {}

    def _state(self, words: Words) -> Values:
        layout = self.layout
        values: Values = {}
        self._sign.state = words.get(layout.state, self._sign.state)
        if layout.remaining in words:
            values[REMAINING] = words[layout.remaining] / 10
        if layout.switch_temperature in words:
            values[SWITCH_TEMPERATURE] = _celsius(words[layout.switch_temperature])
        if layout.switches in words and layout.switches + 1 in words:
            values |= switches(words[layout.switches], words[layout.switches + 1])
        if all(register in words for register in layout.faults):
            values |= layout.flags.decode(sum(words[one] << 16 * at for at, one in enumerate(layout.faults)))
        return values

    def _measurements(self, words: Words) -> Values:
        layout = self.layout
        pack = layout.probes + _PROBES
        if pack not in words or pack + 2 not in words:
            return {}
        cells = range(words.get(layout.counts, 0))
        probes = range(layout.probes, layout.probes + words.get(layout.counts + 1, 0))
        if len(cells) > layout.probes:
            return {}
        current_a = (words[pack + 1] - 30_000) / 10
        self._sign.check(current_a)
        return {
            VOLTAGE: words[pack] / 10,
            CURRENT: current_a,
            BMS_SOC: words[pack + 2] / 1000,
            **numbered(CELL, [words[at] / 1000 for at in cells] if 0 in words else []),
            **numbered(TEMPERATURE, [_celsius(words.get(at, _NO_PROBE)) for at in probes[:_PROBES]]),
        }


def _celsius(raw: int) -> float | None:
    return raw - 40.0 if 0 < raw < _NO_PROBE else None


class DalyD2(_DalyModbus):
    layout = Layout(0x20, 0x31, 0x2F, 0x30, 0x35, 0x42, range(0x3A, 0x3E), daly_data.FLAGS)
    known_reads = (Read(HOLDING, 0, 62), Read(HOLDING, 0, 80))

    def __init__(self, flipped: bool = False, address: int | None = 0xD2) -> None:
        super().__init__(flipped, address, Rtu())

    def reads(self) -> list[Read]:
        return [self.known_reads[0]]


class Daly81(_DalyModbus):
    """`address` is the one that is asked: 0x80 plus the board's number."""

    layout = Layout(0x30, 0x3C, 0x48, 0x4B, 0x52, 0x5A, range(0x6D, 0x74), NEWER_FLAGS)
    known_reads = (Read(HOLDING, 0x41, 62), Read(HOLDING, 0, 64))

    def __init__(self, flipped: bool = False, address: int | None = BOARD_0 + 1) -> None:
        super().__init__(flipped, address, Rtu(REPLY_SHIFT))
        self._faults = FlagRequest(self.warnings)

    def reads(self) -> list[Read]:
        return list(self.known_reads if self._faults.due else self.known_reads[1:])

    def _is_ours(self, address: int) -> bool:
        return address - BOARD_0 in _BOARDS and super()._is_ours(address)

    def values(self, function: int, words: Words) -> Values:
        values = super().values(function, words)
        if self.layout.faults[0] in words:
            self._faults.answered()
        if CURRENT in values:
            self._faults.count_round()
        return values
