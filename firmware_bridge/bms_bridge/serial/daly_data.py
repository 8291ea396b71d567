"""What Daly's commands 0x90 to 0x98 answer, alike on a serial line and on CAN."""

import struct

from bms_bridge.flags import Condition, FlagBits, switches
from bms_bridge.sampler import (
    BMS_SOC,
    CELL,
    CELL_MAX,
    CELL_MIN,
    CURRENT,
    REMAINING,
    TEMPERATURE,
    VOLTAGE,
    Values,
    numbered,
)
from bms_bridge.serial.framing import FlagRequest

_PACK, _CELL_RANGE, _TEMPERATURE_RANGE, _STATE, _COUNTS, _CELLS = range(0x90, 0x96)
_FAULTS = 0x98
_DIRECTIONS = {1: 1, 2: -1}
_SURE_A = 0.5
_SURE_ROUNDS = 3

# Each has two bits: the first for level 1, which advises, and the next for level 2, which opens a switch.
_LEVELS: dict[int, Condition] = {
    0: "cell_voltage_high",
    2: "cell_voltage_low",
    4: "pack_voltage_high",
    6: "pack_voltage_low",
    8: "temperature_high",  # While charging, as is the next.
    10: "temperature_low",
    12: "temperature_high",
    14: "temperature_low",
    16: "charge_current_high",
    18: "discharge_current_high",
    24: "cell_imbalance",
    26: "temperature_imbalance",
}
FLAGS = FlagBits(
    protections={
        **{bit + 1: name for bit, name in _LEVELS.items()},
        **dict.fromkeys((32, 33), "switch_temperature_high"),
        **dict.fromkeys((34, 35, 41, 42, 48, 49), "sensor_fault"),
        **dict.fromkeys((36, 37, 38, 39, 45), "switch_fault"),
        **dict.fromkeys((40, 43, 44), "internal_fault"),
        **dict.fromkeys((46, 47), "communication_fault"),
        50: "short_circuit",
        51: "cell_voltage_low",  # Too low to be charged.
    },
    warnings={
        **_LEVELS,
        **dict.fromkeys((20, 21), "soc_high"),  # A full or an empty pack is no fault, at either level.
        **dict.fromkeys((22, 23), "soc_low"),
        **dict.fromkeys(range(56, 64), "other"),  # The fault code, whose values are not published.
    },
)


class SignCheck:
    """Units differ in their sign, so the setting is held against the direction that the BMS itself reports.

    `state` is the BMS's latest: 1 while it charges, and 2 while it discharges.
    """

    def __init__(self, warnings: dict[str, str], flipped: bool) -> None:
        self.state = 0
        self._warnings = warnings
        self._flipped = flipped
        self._disagreements = 0

    def check(self, current_a: float) -> None:
        """Takes the current before the setting has flipped it."""
        direction = _DIRECTIONS.get(self.state, 0) * (-1 if self._flipped else 1)
        if direction and abs(current_a) >= _SURE_A:
            self._disagreements = self._disagreements + 1 if current_a * direction < 0 else 0
        if self._disagreements >= _SURE_ROUNDS:
            fix = "charge-positive" if self._flipped else "discharge-positive"
            self._warnings["sign"] = (
                f"The current's sign contradicts the state that the BMS reports. Set sign = '{fix}'."
            )
        else:
            self._warnings.pop("sign", None)


class DalyData:
    def __init__(self, warnings: dict[str, str], flipped: bool) -> None:
        self._sign = SignCheck(warnings, flipped)
        self._faults = FlagRequest(warnings, "only its switches tell of a trip")
        self._cell_count = 0
        self._first_frame = 1

    def commands(self) -> tuple[int, ...]:
        return (_COUNTS, _CELLS, _CELL_RANGE, _TEMPERATURE_RANGE, _STATE, *[_FAULTS] * self._faults.due, _PACK)

    def values(self, command: int, data: bytes) -> Values:
        """From a reply's eight bytes."""
        if command == _PACK:
            voltage, current, permille = struct.unpack(">H2xHH", data)
            current_a = (30_000 - current) / 10
            self._sign.check(current_a)
            self._faults.count_round()
            return {VOLTAGE: voltage / 10, CURRENT: current_a, BMS_SOC: permille / 1000}
        if command == _CELL_RANGE:
            highest, lowest = struct.unpack_from(">HxH", data)
            return {CELL_MAX: highest / 1000, CELL_MIN: lowest / 1000}
        if command == _TEMPERATURE_RANGE:
            return numbered(TEMPERATURE, [data[0] - 40.0, data[2] - 40.0])
        if command == _STATE:
            self._sign.state = data[0]
            return {REMAINING: int.from_bytes(data[4:], "big") / 1000, **switches(data[1], data[2])}
        if command == _FAULTS:
            self._faults.answered()
            return FLAGS.decode(int.from_bytes(data, "little"))
        if command == _COUNTS:
            self._cell_count = data[0]
        if command == _CELLS and data[0] != 0xFF:
            self._first_frame = min(self._first_frame, data[0])
            first = 3 * (data[0] - self._first_frame)
            cells_v = [raw / 1000 for raw in struct.unpack_from(">3H", data, 1)]
            return numbered(CELL, cells_v[: max(self._cell_count - first, 0)], first + 1)
        return {}
