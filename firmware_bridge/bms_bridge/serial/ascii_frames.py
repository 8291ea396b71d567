"""The frames of hex digits between ~ and CR that Seplos V2, Pace and Pylontech share."""

import re
import struct
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from bms_bridge.flags import flags_of
from bms_bridge.sampler import CELL, CURRENT, TEMPERATURE, VOLTAGE, WARNING, Values, numbered
from bms_bridge.serial.framing import Decoder, FlagRequest, FrameFinder, decikelvin_c

ANALOG = 0x42
ALARMS = 0x44
MAX_FRAME_BYTES = 4096
_BATTERY = 0x46
_HEAD_BYTES = 13
_HEAD = re.compile(rb"~[0-9A-Fa-f]{12}")
_FRAME = re.compile(rb"~(?:[0-9A-Fa-f]{2})+\r")
_COMMANDS = range(0x40, 0xE0)  # A reply has its result in the command's place.
_PACK = struct.Struct(">hHHB")
_MAX_CELLS = 32
_MAX_PROBES = 16
_MAX_UNCOUNTED_BYTES = 24
_SOURCES = {0x20: "seplos-v2 or pylontech-rs485", 0x25: "pace"}
_LOW = 1
_HIGH = 2


def _length_word(characters: int) -> int:
    return (-sum(characters >> shift & 0xF for shift in (0, 4, 8)) & 0xF) << 12 | characters


def ascii_frame(version: int, address: int, code: int, data: bytes) -> bytes:
    head = struct.pack(">4BH", version, address, _BATTERY, code, _length_word(2 * len(data)))
    text = (head + data).hex().upper().encode()
    return b"~%s%04X\r" % (text, -sum(text) & 0xFFFF)


def _size(head: bytes) -> int:
    word = int(head[9:], 16)
    size = _HEAD_BYTES + (word & 0xFFF) + 5
    return size if word == _length_word(word & 0xFFF) and size <= MAX_FRAME_BYTES else 0


def _valid(frame: bytes) -> bool:
    return bool(_FRAME.fullmatch(frame)) and (sum(frame[1:-5]) + int(frame[-5:-1], 16)) & 0xFFFF == 0


class Block(NamedTuple):
    """One pack's part of the reply to 0x42. The makes differ in the units, and in the `fields` of the `tail`."""

    cells_mv: tuple[int, ...]
    probes_c: list[float | None]
    current: int
    voltage: int
    remaining: int
    fields: int
    tail: bytes

    @property
    def voltage_step_mv(self) -> int | None:
        """The sum of the cells tells it. None where no step fits, so that this is no such block."""
        total_mv = sum(self.cells_mv)
        return next((step for step in (1, 10) if total_mv / 3 < step * self.voltage < 3 * total_mv), None)

    def probes_ending_in(self, *others: str) -> Values:
        """Of six probes or more, the last are not on the cells."""
        on_cells = len(self.probes_c) - len(others) * (len(self.probes_c) >= 6)
        rest = dict(zip(others, self.probes_c[on_cells:], strict=False))
        return numbered(TEMPERATURE, self.probes_c[:on_cells]) | rest


def _counted(data: bytes, item_bytes: int, most: int) -> tuple[bytes, bytes] | None:
    """A list that opens with its count, and what follows it."""
    if not data or data[0] > most or len(data) <= item_bytes * data[0]:
        return None
    end = 1 + item_bytes * data[0]
    return data[1:end], data[end:]


def _lists(data: bytes, item_bytes: int) -> tuple[bytes, bytes, bytes] | None:
    """Both replies have an item for each cell, one for each probe, and the rest."""
    cells = _counted(data, item_bytes, _MAX_CELLS)
    probes = cells and _counted(cells[1], item_bytes, _MAX_PROBES)
    return (cells[0], *probes) if cells and cells[0] and probes else None


def _words(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(data) // 2}H", data)


def _block(data: bytes) -> Block | None:
    if not (parts := _lists(data, 2)) or len(parts[2]) < _PACK.size:
        return None
    cells, probes, rest = parts
    probes_c = [decikelvin_c(raw) for raw in _words(probes)]
    current, voltage, remaining, fields = _PACK.unpack_from(rest)
    block = Block(_words(cells), probes_c, current, voltage, remaining, fields, rest[_PACK.size :])
    return block if block.voltage_step_mv else None


class AsciiDecoder(Decoder):
    """A subclass gives the make's version and units, and what it adds to the two replies.

    A reply does not repeat its command, and two makes share a version, so both are told by their shape.
    """

    family = "ASCII"
    reply_timeout_s = 1.0  # The documents allow a pack half a second to begin.
    version: ClassVar[int]
    current_step_ma: ClassVar[int]

    def __init__(self, address: int | None) -> None:
        super().__init__(address)
        self._finder = FrameFinder(_HEAD, _HEAD_BYTES, _size, _valid)
        self._alarms = FlagRequest(self.warnings)
        self._asked: dict[int, int] = {}  # By address, the command that awaits its reply.

    def is_this_make(self, block: Block) -> bool:
        return True

    def tail_bytes(self, block: Block) -> int:
        return 2 * block.fields

    def own_values(self, block: Block, flag_byte: int) -> Values:
        """The probes and the charge."""
        raise NotImplementedError

    def own_flags(self, status: bytes) -> Values:
        """From what follows the cells and probes in the reply to 0x44. Empty if that has another make's shape."""
        raise NotImplementedError

    def pack_number(self, address: int) -> int:
        return address

    def requests(self) -> list[bytes]:
        assert self.address is not None
        data = bytes([self.pack_number(self.address)])
        return [ascii_frame(self.version, self.address, code, data) for code in (*[ALARMS] * self._alarms.due, ANALOG)]

    def sent(self, request: bytes) -> None:
        if _HEAD.match(request):
            self._asked[int(request[3:5], 16)] = int(request[7:9], 16)

    def feed(self, data: bytes) -> list[Values]:
        found: list[Values] = []
        for frame in self._finder.feed(data):
            version, address, device, code, _, _, *info = bytes.fromhex(frame[1:-5].decode())
            if code in _COMMANDS:
                self.sent(frame)
            elif (version, device) == (self.version, _BATTERY):
                found += self._reply(address, code, bytes(info))
            elif address == self.address:
                fix = _SOURCES.get(version) if device == _BATTERY else None
                self.warnings["reply"] = f"This BMS answers in version {version:#x}, as device {device:#x}. " + (
                    f"Use the source {fix}." if fix else "No source reads that; set the BMS to Pylontech's protocol."
                )
        return found

    def _reply(self, address: int, result: int, data: bytes) -> list[Values]:
        command = self._asked.pop(address, ANALOG)
        if result and command == ANALOG and address == self.address:
            self.warnings["reply"] = f"This BMS refuses the request, with code {result:#x}. Check the type of source."
        if result or command not in (ANALOG, ALARMS):
            return [{}] if self._is_ours(address) else []
        if blocks := list(self._blocks(data[2:])):
            # Asked for all packs, the first answers for those behind it too.
            ours = [one for at, one in enumerate(blocks, address) if self.is_this_make(one) and self._is_ours(at)]
            return [self._analog(block, data[0]) for block in ours[:1]]
        flags = self._flags(data[2:])
        if not flags or not self._is_ours(address):
            return []
        self._alarms.answered()
        return [flags]

    def _blocks(self, data: bytes) -> Iterator[Block]:
        block = _block(data)
        while block:
            yield block
            # Some boards send more than their count of fields says, so the next pack is searched for.
            rest = block.tail[self.tail_bytes(block) :]
            starts = [at for at, count in enumerate(rest[:_MAX_UNCOUNTED_BYTES]) if count == len(block.cells_mv)]
            block = next(filter(None, (_block(rest[at:]) for at in (0, *starts))), None)

    def _analog(self, block: Block, flag_byte: int) -> Values:
        assert block.voltage_step_mv
        self._alarms.count_round()
        self.warnings.pop("reply", None)
        return {
            VOLTAGE: block.voltage * block.voltage_step_mv / 1000,
            CURRENT: block.current * self.current_step_ma / 1000,
            **numbered(CELL, [raw / 1000 for raw in block.cells_mv]),
            **self.own_values(block, flag_byte),
        }

    def _flags(self, data: bytes) -> Values:
        if not (parts := _lists(data, 1)):
            return {}
        cells, probes, status = parts
        if any(_HIGH < code < 0x80 for code in cells) or not (own := self.own_flags(status)):
            return {}
        limits = {
            "cell_voltage_low": _LOW in cells,
            "cell_voltage_high": _HIGH in cells,
            "temperature_low": _LOW in probes,
            "temperature_high": _HIGH in probes,
            "pack_voltage_low": status[1] == _LOW,
            "pack_voltage_high": status[1] == _HIGH,
            "other": any(code > _HIGH for code in cells + probes),
        }
        return flags_of(own, {WARNING + name: float(passed) for name, passed in limits.items()})
