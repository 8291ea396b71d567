"""Victron VE.Direct in text mode. Nothing is ever sent, as a request would pause the device."""

import re

from bms_bridge.sampler import BMS_SOC, CURRENT, TEMPERATURE, VOLTAGE, Values
from bms_bridge.serial.framing import Decoder

MAX_BLOCK_BYTES = 2048
_END = b"\r\nChecksum\t"
_HEX_MESSAGE = re.compile(rb":[0-9A-Fa-f]{3,200}\n")
_FIELD = re.compile(rb"([!-~]{1,16})\t([ -~]{0,40})")
_SIGNALS = {
    b"V": (VOLTAGE, 1000),
    b"I": (CURRENT, 1000),
    b"T": (TEMPERATURE + "1", 1),
    b"SOC": (BMS_SOC, 1000),
}


class VeDirect(Decoder):
    baud = 19_200

    def __init__(self) -> None:
        super().__init__()
        self._buffer = b""

    def feed(self, data: bytes) -> list[Values]:
        buffer, blocks, start = _HEX_MESSAGE.sub(b"", self._buffer + data), [], 0
        while 0 <= (end := buffer.find(_END, start)) < len(buffer) - len(_END):
            stop = end + len(_END) + 1
            fields = _good_fields(buffer[max(start, end - MAX_BLOCK_BYTES) : end], sum(buffer[end:stop]))
            if fields:
                blocks.append(self._values(fields))
            start = stop if fields else stop - 1  # Where the checksum byte was lost, this one opens a block.
        self._buffer = buffer[start:][-MAX_BLOCK_BYTES:]
        return blocks

    def _values(self, fields: dict[bytes, bytes]) -> Values:
        if b"VPV" in fields:
            self.warnings["charger"] = (
                "This is a solar charger, whose current is its own and not the battery's. "
                "Take the current from a shunt or a BMS."
            )
        return {
            name: int(fields[label]) / per_unit if re.fullmatch(rb"-?\d+", fields[label]) else None
            for label, (name, per_unit) in _SIGNALS.items()
            if label in fields
        }


def _good_fields(block: bytes, total: int) -> dict[bytes, bytes]:
    """Read back from the checksum to where the block begins, as garbage or half a block may lie before it."""
    fields: dict[bytes, bytes] = {}
    for line in reversed(block.split(b"\r\n")[1:]):
        if not (field := _FIELD.fullmatch(line)) or field[1] in fields:
            break
        fields[field[1]] = field[2]
        total += sum(b"\r\n" + line)
        if field[1] in (b"PID", b"H1") and total % 256 == 0:
            break
    return fields if total % 256 == 0 else {}
