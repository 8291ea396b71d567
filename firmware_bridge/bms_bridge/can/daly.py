"""Daly on CAN. It answers only when asked, with the data of its serial frames."""

from bms_bridge.can.frame import Frame
from bms_bridge.can.senders import Senders
from bms_bridge.options import Sign
from bms_bridge.sampler import CELL_MIN, CHARGE_SWITCH, CURRENT, Values
from bms_bridge.serial.daly_data import DalyData

_PRIORITY = 0x18
_HOSTS = (0x40, 0x80, 0x20)
_COMMANDS = range(0x90, 0x99)


def _identifier(command: int, destination: int, sender: int) -> int:
    return int.from_bytes(bytes([_PRIORITY, command, destination, sender]), "big")


class DalyDecoder:
    """`address` is the board's number."""

    def __init__(self, sign: Sign, address: int | None) -> None:
        self.warnings: dict[str, str] = {}
        self.names = {"voltage": "0x90", "current": "0x90", "soc": "0x90", "temperatures": "0x92"}
        self._board = 1 if address is None else address
        self.identifiers = [_identifier(command, _HOSTS[0], self._board) for command in _COMMANDS]
        self._flipped = sign == "discharge-positive"
        self._data = DalyData(self.warnings, self._flipped)
        self._senders = Senders(address, self.warnings)

    def requests(self) -> list[Frame]:
        identifiers = (_identifier(command, self._board, _HOSTS[0]) for command in self._data.commands())
        return [Frame(None, identifier, True, bytes(8)) for identifier in identifiers]

    def decode(self, frame: Frame) -> Values:
        priority, command, host, board = (frame.identifier & 0xFFFFFFFF).to_bytes(4, "big")
        is_reply = priority == _PRIORITY and command in _COMMANDS and host in _HOSTS and len(frame.data) == 8
        if not (is_reply and self._senders.takes(0, board)):
            return {}
        values = self._data.values(command, frame.data)
        if self._flipped and (current_a := values.get(CURRENT)):
            values[CURRENT] = -current_a
        if CELL_MIN in values:
            self.names |= {"cell_min": "0x91", "cell_max": "0x91"}
        if CHARGE_SWITCH in values:
            self.names["flags"] = "0x93, 0x98"
        return values
