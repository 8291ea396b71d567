"""Victron VE.Direct in text mode. Nothing is ever sent, as a request would pause the device."""

import re

from bms_bridge.flags import FlagBits
from bms_bridge.sampler import BMS_SOC, CURRENT, TEMPERATURE, VOLTAGE, WARNING, Values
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
# A monitor opens no switch, and its alarms are thresholds that its owner has set. So they only advise.
FLAGS = FlagBits(
    protections={8: "discharge_current_high", 12: "short_circuit", 13: "locked"},
    warnings={
        0: "pack_voltage_low",
        1: "pack_voltage_high",
        2: "soc_low",
        5: "temperature_low",
        6: "temperature_high",
        7: "cell_imbalance",  # The mid-point's voltage.
    },
    unlisted=WARNING + "other",
)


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
        return _flags(fields) | {
            name: int(fields[label]) / per_unit if re.fullmatch(rb"-?\d+", fields[label]) else None
            for label, (name, per_unit) in _SIGNALS.items()
            if label in fields
        }


def _flags(fields: dict[bytes, bytes]) -> Values:
    reasons = fields.get(b"AR", b"")
    error = fields.get(b"ERR", b"")
    values = FLAGS.decode(int(reasons)) if reasons.isdigit() else {}
    if b"Alarm" in fields and not any(values.values()):  # An alarm that gives no reason.
        values[WARNING + "other"] = float(fields[b"Alarm"].upper() == b"ON")
    if error.isdigit():
        values[WARNING + "internal_fault"] = float(int(error) != 0)
    return values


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
