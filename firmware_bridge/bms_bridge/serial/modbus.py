"""Modbus frames, RTU and TCP, and the pairing of each reply with its request. Only reads are ever built here."""

import re
import struct
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from bms_bridge.sampler import Values
from bms_bridge.serial.framing import Decoder, FrameFinder

COILS, DISCRETE, HOLDING, INPUT = range(1, 5)  # The functions that read.
FAMILY = "Modbus"
_REFUSED = 0x80
_GATEWAY_CODES = (0x0A, 0x0B)
_REASONS = {
    1: "it has no such table",
    2: "it has no such register",
    3: "it takes no such count",
    4: "it has failed",
    6: "it is busy",
    **dict.fromkeys(_GATEWAY_CODES, "the gateway gets no answer"),
}
_READ = struct.Struct(">BHH")
_REQUEST_BYTES = 8
_TCP_HEAD_BYTES = 9
_RTU = FramerRTU(DecodePDU(False))
_TCP = FramerSocket(DecodePDU(False))

# Registers or bits by their number.
Words = Mapping[int, int]


def rtu_frame(address: int, body: bytes) -> bytes:
    return _RTU.encode(body, address, 0)


def crc_holds(frame: bytes) -> bool:
    return FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:], "big"))


def signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word


class Read(NamedTuple):
    function: int
    first: int
    length: int

    @property
    def reply_bytes(self) -> int:
        return 2 * self.length if self.function >= HOLDING else (self.length + 7) // 8

    def words(self, data: bytes) -> Words:
        if self.function >= HOLDING:
            return dict(enumerate(struct.unpack(f">{self.length}H", data), self.first))
        return {self.first + at: data[at // 8] >> at % 8 & 1 for at in range(self.length)}


class Reply(NamedTuple):
    """`body` opens with the function. `read` is None where the request was not heard."""

    address: int
    read: Read | None
    body: bytes


class Rtu:
    """A reply does not say which registers it holds, so the requests on the line are followed too.

    `reply_shift` is for devices that answer from another address than the one asked.
    """

    def __init__(self, reply_shift: int = 0) -> None:
        self._shift = reply_shift
        self._finder = FrameFinder(re.compile(rb".[\x01-\x04\x81-\x84]", re.S), 3, self._sizes, self._valid)
        self._asked = b""

    def request(self, address: int, read: Read) -> bytes:
        return rtu_frame(address, _READ.pack(*read))

    def sent(self, request: bytes) -> None:
        self._asked = request if len(request) == _REQUEST_BYTES and COILS <= request[1] <= INPUT else b""

    def replies(self, data: bytes) -> Iterator[Reply]:
        for frame in self._finder.each(data):
            read = self._answers(frame)
            if len(frame) == _REQUEST_BYTES and (frame == self._asked or not read or frame[2] != 3):
                self._asked = frame
                continue
            self._asked = b"" if read else self._asked
            yield Reply((frame[0] - self._shift) & 0xFF, read, frame[1:-2])

    def _answers(self, head: bytes) -> Read | None:
        if not self._asked or head[0] != (self._asked[0] + self._shift) & 0xFF:
            return None
        read = Read(*_READ.unpack_from(self._asked, 1))
        fits = head[1] == read.function | _REFUSED or (head[1] == read.function and head[2] == read.reply_bytes)
        return read if fits else None

    def _sizes(self, head: bytes) -> tuple[int, ...]:
        """A request and a reply open alike, and a frame that ends in 0 has a good CRC without that byte too."""
        if head[1] & _REFUSED:
            return (5,)
        return (head[2] + 5, _REQUEST_BYTES) if self._answers(head) else (_REQUEST_BYTES, head[2] + 5)

    def _valid(self, frame: bytes) -> bool:
        return crc_holds(frame) and frame != self._asked[:-1]


class Tcp:
    """Each request has a number, which its reply repeats, so a late reply is not taken for the next."""

    def __init__(self) -> None:
        start = re.compile(rb"..\0\0\0[\x03-\xfe].[\x01-\x04\x81-\x84]", re.S)
        self._finder = FrameFinder(start, _TCP_HEAD_BYTES, self._size, lambda _: True)
        self._number = 0
        self._asked = b""

    def request(self, address: int, read: Read) -> bytes:
        self._number = self._number % 0xFFFF + 1
        return _TCP.encode(_READ.pack(*read), address, self._number)

    def sent(self, request: bytes) -> None:
        self._asked = request

    def replies(self, data: bytes) -> Iterator[Reply]:
        for frame in self._finder.each(data):
            _, address, _, body = _TCP.decode(frame)
            read = Read(*_READ.unpack_from(self._asked, 7))
            if body[0] == read.function | _REFUSED or body[:2] == bytes([read.function, read.reply_bytes]):
                yield Reply(address, read, body)

    def _size(self, head: bytes) -> int:
        """With no checksum, only the head of the reply that is awaited opens a frame."""
        if head[:2] != self._asked[:2] or head[6:7] != self._asked[6:7]:
            return 0
        size = 9 if head[7] & _REFUSED else 9 + head[8]
        return size if size == head[5] + 6 else 0


class ModbusDecoder(Decoder):
    """A subclass gives `reads` and `values`.

    `known_reads` are those that can be told by the length of their reply, for a tap that hears only the device.
    """

    family = FAMILY
    known_reads: ClassVar[tuple[Read, ...]] = ()

    def __init__(self, address: int | None = None, framing: Rtu | Tcp | None = None) -> None:
        super().__init__(address)
        self._framing = framing or Rtu()

    def reads(self) -> list[Read]:
        raise NotImplementedError

    def values(self, function: int, words: Words) -> Values:
        """Another host may have asked for any registers, so none is sure to be there."""
        raise NotImplementedError

    def requests(self) -> list[bytes]:
        assert self.address is not None
        return [self._framing.request(self.address, read) for read in self.reads()]

    def sent(self, request: bytes) -> None:
        self._framing.sent(request)

    def feed(self, data: bytes) -> list[Values]:
        found: list[Values] = []
        for address, read, body in self._framing.replies(data):
            if not self._is_ours(address):
                continue
            if body[0] & _REFUSED:
                self._note_refusal(read, body[1])
                found += [{}] * (body[1] not in _GATEWAY_CODES)  # Those stand for silence.
            elif read := read or self._by_length(body):
                self.warnings.pop(repr(read), None)
                found.append(self.values(read.function, read.words(body[2:])))
        return found

    def _by_length(self, body: bytes) -> Read | None:
        return next((read for read in self.known_reads if (read.function, read.reply_bytes) == tuple(body[:2])), None)

    def _note_refusal(self, read: Read | None, code: int) -> None:
        if read and read in self.reads():
            self.warnings[repr(read)] = (
                f"The device refuses to give {read.length} from register {read.first} ({read.first:#x}) by function "
                f"{read.function}: {_REASONS.get(code, f'code {code}')}. Check the address, the type and any map."
            )
