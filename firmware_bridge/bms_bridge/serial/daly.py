"""Daly, in the 13-byte frames that open with A5."""

import re
import struct

from bms_bridge.flags import Condition, FlagBits, switches
from bms_bridge.sampler import BMS_SOC, CELL, CELL_MAX, CELL_MIN, CURRENT, TEMPERATURE, VOLTAGE, Values, numbered
from bms_bridge.serial.framing import Decoder, FrameFinder

_PACK, _CELL_RANGE, _TEMPERATURE_RANGE, _STATE, _COUNTS, _CELLS = range(0x90, 0x96)
_FAULTS = 0x98
_HOSTS = (0x40, 0x80)
_DIRECTIONS = {1: 1, 2: -1}
_SURE_A, _SURE_ROUNDS = 0.5, 3
_FAULT_TRIES = 3
_FAULT_RETRY_ROUNDS = 60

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


def _size(head: bytes) -> int:
    return 13 if head[1] < 0x20 and head[3] == 8 else 0  # A host's address is our own echo on RS485.


def _valid(frame: bytes) -> bool:
    """One cut-off frame in 256 passes the checksum, with the start of the next for its data."""
    return sum(frame[:12]) & 0xFF == frame[12] and not re.search(rb"\xa5[\0-\x1f][\x90-\x98]\x08", frame[1:])


class Daly(Decoder):
    """Units differ in their sign, so the setting is held against the direction that the BMS itself reports."""

    def __init__(self, flipped: bool = False) -> None:
        super().__init__()
        self._finder = FrameFinder(b"\xa5", 4, _size, _valid, overlap_bytes=3)
        self._flip = -1 if flipped else 1
        self._host, self._silences = 0, 0
        self._cell_count, self._first_frame = 0, 1
        self._direction, self._disagreements = 0, 0
        self._gives_faults = False
        self._rounds = 0

    def requests(self) -> list[bytes]:
        # Waiting for a reply that never comes would slow every round.
        worth_asking = self._gives_faults or self._rounds < _FAULT_TRIES or self._rounds % _FAULT_RETRY_ROUNDS == 0
        commands = (_COUNTS, _CELLS, _CELL_RANGE, _TEMPERATURE_RANGE, _STATE, *[_FAULTS] * worth_asking, _PACK)
        frames = (bytes([0xA5, _HOSTS[self._host], command, 8]) + bytes(8) for command in commands)
        return [frame + bytes([sum(frame) & 0xFF]) for frame in frames]

    def unanswered(self) -> None:
        self._silences += 1
        if self._silences >= len(self.requests()):
            self._host, self._silences = 1 - self._host, 0

    def feed(self, data: bytes) -> list[Values]:
        return [self._values(frame[2], frame[4:12]) for frame in self._finder.feed(data)]

    def _values(self, command: int, data: bytes) -> Values:
        self._silences = 0
        if command == _PACK:
            voltage, current, permille = struct.unpack(">H2xHH", data)
            current_a = (30_000 - current) / 10
            self._check_sign(self._flip * current_a)
            self._count_round()
            return {VOLTAGE: voltage / 10, CURRENT: current_a, BMS_SOC: permille / 1000}
        if command == _CELL_RANGE:
            highest, lowest = struct.unpack_from(">HxH", data)
            return {CELL_MAX: highest / 1000, CELL_MIN: lowest / 1000}
        if command == _TEMPERATURE_RANGE:
            return numbered(TEMPERATURE, [data[0] - 40.0, data[2] - 40.0])
        if command == _STATE:
            self._direction = _DIRECTIONS.get(data[0], 0)
            return {"bms_remaining_ah": int.from_bytes(data[4:], "big") / 1000, **switches(data[1], data[2])}
        if command == _FAULTS:
            self._gives_faults = True
            self.warnings.pop("faults", None)
            return FLAGS.decode(int.from_bytes(data, "little"))
        if command == _COUNTS:
            self._cell_count = data[0]
        if command == _CELLS and data[0] != 0xFF:
            self._first_frame = min(self._first_frame, data[0])
            first = 3 * (data[0] - self._first_frame)
            cells_v = [raw / 1000 for raw in struct.unpack_from(">3H", data, 1)]
            return numbered(CELL, cells_v[: max(self._cell_count - first, 0)], first + 1)
        return {}

    def _count_round(self) -> None:
        self._rounds += 1
        if self._rounds == _FAULT_TRIES and not self._gives_faults:
            self.warnings["faults"] = (
                "This BMS does not answer the request for its faults, so only its switches tell of a trip."
            )

    def _check_sign(self, current_a: float) -> None:
        if self._direction and abs(current_a) >= _SURE_A:
            self._disagreements = self._disagreements + 1 if current_a * self._direction < 0 else 0
        if self._disagreements >= _SURE_ROUNDS:
            fix = "charge-positive" if self._flip < 0 else "discharge-positive"
            self.warnings["sign"] = (
                f"The current's sign contradicts the state that the BMS reports. Set sign = '{fix}'."
            )
        else:
            self.warnings.pop("sign", None)
