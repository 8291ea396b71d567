"""JBD, also sold as Xiaoxiang and Overkill."""

import struct

from bms_bridge.flags import FlagBits, switches
from bms_bridge.sampler import BMS_SOC, CELL, CURRENT, REMAINING, TEMPERATURE, VOLTAGE, Values, numbered
from bms_bridge.serial.framing import Decoder, FrameFinder

_BASICS, _CELLS = 0x03, 0x04
_BASIC_WORDS = struct.Struct(">HhH10xHxBBBB")
_MAX_CELLS = 32
_TENFOLD = 0x80
FLAGS = FlagBits(
    protections={
        0: "cell_voltage_high",
        1: "cell_voltage_low",
        2: "pack_voltage_high",
        3: "pack_voltage_low",
        4: "temperature_high",  # While charging, as is the next.
        5: "temperature_low",
        6: "temperature_high",
        7: "temperature_low",
        8: "charge_current_high",
        9: "discharge_current_high",
        10: "short_circuit",
        11: "internal_fault",
        12: "locked",
    },
    warnings={},
)


def _size(head: bytes) -> int:
    return head[3] + 7 if head[2] in (0x00, 0x80) else 0


def _valid(frame: bytes) -> bool:
    return frame[-1] == 0x77 and (sum(frame[2:-3]) + int.from_bytes(frame[-3:-1], "big")) & 0xFFFF == 0


class Jbd(Decoder):
    """Large packs count current and charge in tenfold steps, and mark that. `current_step_ma` overrules the mark."""

    def __init__(self, current_step_ma: int | None = None) -> None:
        super().__init__()
        self._step_ma = current_step_ma
        self._finder = FrameFinder(b"\xdd", 4, _size, _valid)
        self._cell_count: int | None = None

    def requests(self) -> list[bytes]:
        return [bytes([0xDD, 0xA5, register, 0, 0xFF, 0x100 - register, 0x77]) for register in (_CELLS, _BASICS)]

    def feed(self, data: bytes) -> list[Values]:
        return [{} if frame[2] else self._values(frame[1], frame[4:-3]) for frame in self._finder.feed(data)]

    def _values(self, register: int, data: bytes) -> Values:
        # The checksum leaves out the register, so the data must have that register's shape.
        if register == _CELLS and len(data) % 2 == 0 and self._cell_count in (None, len(data) // 2):
            cells_v = [raw / 1000 for (raw,) in struct.iter_unpack(">H", data)]
            return numbered(CELL, cells_v) if max(cells_v, default=0) < 6 else {}
        if register != _BASICS or len(data) < _BASIC_WORDS.size:
            return {}
        voltage, current, remaining, tripped, percent, closed, cells, probes = _BASIC_WORDS.unpack_from(data)
        if not 0 < cells <= _MAX_CELLS or probes > 8 or len(data) < _BASIC_WORDS.size + 2 * probes:
            return {}
        self._cell_count = cells
        step_ma = self._step_ma or self._marked_step_ma(closed, data[_BASIC_WORDS.size + 2 * probes :])
        temperatures_c = [(raw - 2731) / 10 for raw in struct.unpack_from(f">{probes}H", data, _BASIC_WORDS.size)]
        return {
            VOLTAGE: voltage / 100,
            CURRENT: current * step_ma / 1000,
            BMS_SOC: percent / 100,
            REMAINING: remaining * step_ma / 1000,
            **numbered(TEMPERATURE, temperatures_c),
            **FLAGS.decode(tripped),
            **switches(closed & 1, closed & 2),
        }

    def _marked_step_ma(self, closed: int, tail: bytes) -> int:
        # The byte after the probes is otherwise a humidity in per cent, or all ones for none.
        if closed & _TENFOLD or (tail and _TENFOLD <= tail[0] < 0xFF):
            self.warnings["units"] = (
                "This BMS marks its current as in steps of 100 mA, not 10 mA, and is read so. "
                "Check against a meter, then set current_step_ma to 100 or 10."
            )
            return 100
        if closed & ~0b11:
            self.warnings["units"] = (
                "This BMS sets flags that may change its unit of current. "
                "Check against a meter, then set current_step_ma to 10 or 100."
            )
        return 10
