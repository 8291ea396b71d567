"""Seplos V2, in ASCII frames."""

import struct

from bms_bridge.flags import switches
from bms_bridge.sampler import (
    AMBIENT_TEMPERATURE,
    BMS_SOC,
    BMS_SOH,
    REMAINING,
    SWITCH_TEMPERATURE,
    Values,
)
from bms_bridge.serial.ascii_frames import AsciiDecoder, Block
from bms_bridge.serial.seplos_flags import V2_FLAGS

STATUS_BYTES = 17
_TAIL = struct.Struct(">2xH4xH")


class SeplosV2(AsciiDecoder):
    version = 0x20
    current_step_ma = 10

    def __init__(self, address: int | None = 0) -> None:
        super().__init__(address)

    def is_this_make(self, block: Block) -> bool:
        return block.fields > 4 and len(block.tail) >= _TAIL.size

    def own_values(self, block: Block, flag_byte: int) -> Values:
        soc, soh = _TAIL.unpack_from(block.tail)
        charge = {REMAINING: block.remaining / 100, BMS_SOC: soc / 1000, BMS_SOH: soh / 1000}
        return block.probes_ending_in(AMBIENT_TEMPERATURE, SWITCH_TEMPERATURE) | charge

    def own_flags(self, status: bytes) -> Values:
        if len(status) < STATUS_BYTES or status[2] < STATUS_BYTES - 3:  # It counts the bytes of events.
            return {}
        events = status[3:STATUS_BYTES]
        return V2_FLAGS.decode(int.from_bytes(events, "little")) | switches(events[6] & 2, events[6] & 1)
