"""Any Modbus device, through a register map."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from bms_bridge.errors import InputError
from bms_bridge.flags import worst
from bms_bridge.map_keys import targets
from bms_bridge.sampler import CURRENT, MAX_CELLS, TEMPERATURE, VOLTAGE, Values, tripped_value
from bms_bridge.serial.modbus import COILS, DISCRETE, HOLDING, INPUT, ModbusDecoder, Read, Rtu, Tcp, Words
from bms_bridge.serial.register_map import MAX_ENTRIES, Register, RegisterMap

_FUNCTIONS = {"coils": COILS, "discrete": DISCRETE, "holding": HOLDING, "input": INPUT}
_LAYOUTS = {"u16": ">H", "s16": ">h", "u32": ">I", "s32": ">i", "f32": ">f"}


class _Entry(NamedTuple):
    name: str
    function: int
    registers: tuple[int, ...]  # The high word first.
    layout: str
    spec: Register

    def value(self, words: Words) -> float | None:
        spec = self.spec
        data = b"".join(words[register].to_bytes(2, "big") for register in self.registers)
        (raw,) = struct.unpack(self.layout, data)
        # A manual may give a code as 0x8000 or as -32768.
        if not math.isfinite(raw) or raw in spec.not_available or int.from_bytes(data, "big") in spec.not_available:
            return None
        if spec.bits:
            raw = sum((raw >> bit & 1) << place for place, bit in enumerate(sorted(set(spec.bits))))
        if tripped_value(self.name) is not None:
            return float(raw in spec.active if spec.active else raw != 0)
        return round(raw * (1.0 if spec.scale is None else spec.scale) + spec.offset, 9)


def _entries(register_map: RegisterMap) -> Iterator[_Entry]:
    total = 0
    for key, target, _, given in targets(register_map):
        number = 0
        for spec in given if isinstance(given, list) else [given]:
            function = _FUNCTIONS[spec.table or register_map.table]
            if spec.active and tripped_value(target) is None:
                raise InputError(f"{key}: active is only for protections, warnings and switches. Leave it out.")
            if function < HOLDING and (spec.type or spec.bits or tripped_value(target) is None):
                raise InputError(f"{key}: a coil or a discrete input is one bit, for a flag. Check its table and type.")
            total += spec.count
            if total > MAX_ENTRIES or number + spec.count > MAX_CELLS:
                raise InputError(
                    f"{key}: a map takes {MAX_CELLS} values for a key and {MAX_ENTRIES} in all. List fewer."
                )
            # Read as unsigned, a small negative value would pass for a huge one.
            swings = target in (CURRENT, TEMPERATURE) and not spec.offset
            layout = _LAYOUTS[spec.type or ("s16" if swings else "u16")]
            for first in range(spec.register, spec.register + spec.count * spec.width, spec.width):
                number += 1
                registers = tuple(range(first, first + spec.width))
                registers = registers[::-1] if register_map.word_order == "low-first" else registers
                yield _Entry(f"{target}{number}" if target.endswith(".") else target, function, registers, layout, spec)


def _plan(entries: list[_Entry], max_gap: int, max_count: int) -> list[Read]:
    """As few reads as the limits allow. Many devices refuse one that crosses a register which they lack."""
    reads: list[Read] = []
    for function, first, end in sorted((one.function, min(one.registers), max(one.registers) + 1) for one in entries):
        last = reads[-1] if reads and reads[-1].function == function else None
        if last and first - (last.first + last.length) <= max_gap and end - last.first <= max_count:
            reads[-1] = last._replace(length=max(last.length, end - last.first))
        else:
            reads.append(Read(function, first, end - first))
    return reads


class MappedModbus(ModbusDecoder):
    """Of several registers for one flag, any one trips it or opens the switch."""

    reply_timeout_s = 1.0

    def __init__(self, register_map: RegisterMap, address: int, framing: Rtu | Tcp) -> None:
        super().__init__(address, framing)
        self._entries = list(_entries(register_map))
        self._parts: dict[str, dict[int, float | None]] = defaultdict(dict)  # By flag, then by entry.
        for at, entry in enumerate(self._entries):
            if tripped_value(entry.name) is not None:
                self._parts[entry.name][at] = None
        pacer = next(one for name in (CURRENT, VOLTAGE) for one in self._entries if one.name == name)
        self._reads = sorted(
            _plan(self._entries, register_map.max_gap, register_map.max_count),
            key=lambda read: read.function == pacer.function and 0 <= min(pacer.registers) - read.first < read.length,
        )
        self._has_current = pacer.name == CURRENT
        self._held: Values = {}

    def reads(self) -> list[Read]:
        return self._reads

    def values(self, function: int, words: Words) -> Values:
        values: Values = {}
        for at, entry in enumerate(self._entries):
            if entry.function == function and all(register in words for register in entry.registers):
                values[entry.name] = entry.value(words)
                if parts := self._parts.get(entry.name):
                    parts[at] = values[entry.name]
                    values[entry.name] = worst(parts.values(), tripped_value(entry.name))
        return self._paired(values)

    def _paired(self, values: Values) -> Values:
        """A voltage waits for the current of its round, or the first reading would lack one. It waits only once."""
        if CURRENT in values:
            values = self._held | values
            self._held = {}
        elif VOLTAGE in values and self._has_current:
            self._held = {VOLTAGE: values[VOLTAGE] if self._held else values.pop(VOLTAGE)}
        return values
