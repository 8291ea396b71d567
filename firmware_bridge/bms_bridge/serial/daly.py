"""Daly, in the 13-byte frames that open with A5."""

import re

from bms_bridge.sampler import Values
from bms_bridge.serial.daly_data import DalyData
from bms_bridge.serial.framing import Decoder, FrameFinder

_HOSTS = (0x40, 0x80)
_BOARD_0 = 0x3F  # A request's address is this plus the board's number.
_FIRST_HOST = 0x20


def _size(head: bytes) -> int:
    return 13 if head[3] == 8 else 0


def _valid(frame: bytes) -> bool:
    """One cut-off frame in 256 passes the checksum, with the start of the next for its data."""
    return sum(frame[:12]) & 0xFF == frame[12] and not re.search(rb"\xa5[\0-\x1f][\x90-\x98]\x08", frame[1:])


class Daly(Decoder):
    """`address` is the board's number. Without one, both of the usual host addresses are tried."""

    family = "Daly"

    def __init__(self, flipped: bool = False, address: int | None = None) -> None:
        super().__init__(address)
        self._finder = FrameFinder(b"\xa5", 4, _size, _valid, overlap_bytes=3)
        self._data = DalyData(self.warnings, flipped)
        self._hosts = list(_HOSTS if address is None else [_BOARD_0 + address])
        self._silences = 0
        self._asked = b""  # The address and command of the last request on the line.
        self._gives_number = False

    def requests(self) -> list[bytes]:
        frames = (bytes([0xA5, self._hosts[0], command, 8]) + bytes(8) for command in self._data.commands())
        return [frame + bytes([sum(frame) & 0xFF]) for frame in frames]

    def sent(self, request: bytes) -> None:
        self._asked = request[1:3] if request.startswith(b"\xa5") else b""

    def unanswered(self) -> None:
        self._silences += 1
        if self._silences >= len(self.requests()):
            self._hosts.reverse()
            self._silences = 0

    def feed(self, data: bytes) -> list[Values]:
        found = []
        for frame in self._finder.feed(data):
            if frame[1] >= _FIRST_HOST:  # Another host's request, or our own echo on RS485.
                self.sent(frame)
            elif self._is_ours(self._board(frame[1], frame[2])):
                self._silences = 0
                found.append(self._data.values(frame[2], frame[4:12]))
        return found

    def _board(self, number: int, command: int) -> int:
        """Who has answered. No document says that board 2 answers as 2, so a 1 may be whichever board was asked."""
        self._gives_number |= number > 1
        if number == 1 and not self._gives_number and self._asked[1:] == bytes([command]):
            asked = self._asked[0] - _BOARD_0
            return asked if 0 < asked < _FIRST_HOST else number
        return number
