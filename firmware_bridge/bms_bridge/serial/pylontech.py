"""Pylontech on RS485, in ASCII frames."""

from bms_bridge.flags import FlagBits, switches
from bms_bridge.sampler import BMS_SOC, REMAINING, SWITCH_TEMPERATURE, TEMPERATURE, WARNING, Values, numbered
from bms_bridge.serial import seplos_v2
from bms_bridge.serial.ascii_frames import AsciiDecoder, Block

_LARGE = 4  # The count of fields where a pack over 65 Ah appends its charge in three bytes each.
_STATUS_BYTES = 8
_PADDED_STATUS_BYTES = 10  # Pace boards that speak this protocol put two more bytes in front.
FLAGS = FlagBits(
    protections={
        0: "pack_voltage_high",
        1: "cell_voltage_low",
        2: "charge_current_high",
        4: "discharge_current_high",
        **dict.fromkeys((5, 6), "temperature_high"),
        7: "pack_voltage_low",
        **dict.fromkeys(range(24, 40), "sensor_fault"),  # A cell's voltage is beyond belief.
    },
    warnings={},
    ignored=range(8, 24),  # The switches and the state.
)


class Pylontech(AsciiDecoder):
    baud = 115_200
    version = 0x20
    current_step_ma = 100

    def __init__(self, address: int | None = 2) -> None:
        super().__init__(address)

    def is_this_make(self, block: Block) -> bool:
        return block.fields <= _LARGE and block.voltage_step_mv == 1 and len(block.tail) >= self.tail_bytes(block)

    def tail_bytes(self, block: Block) -> int:
        return 10 if block.fields == _LARGE else super().tail_bytes(block)

    def own_values(self, block: Block, flag_byte: int) -> Values:
        remaining = block.remaining
        full = int.from_bytes(block.tail[:2], "big")
        if block.fields == _LARGE:
            remaining = int.from_bytes(block.tail[4:7], "big")
            full = int.from_bytes(block.tail[7:10], "big")
        values = numbered(TEMPERATURE, block.probes_c[1:5])
        values |= zip(("bms_board_temperature_c", SWITCH_TEMPERATURE), block.probes_c[::5], strict=False)
        if flag_byte:  # Other makers' boards leave this byte 0, and may count in 10 mAh.
            values[REMAINING] = remaining / 1000
        return values | {BMS_SOC: remaining / full if full else None}

    def own_flags(self, status: bytes) -> Values:
        if not _STATUS_BYTES <= len(status) < seplos_v2.STATUS_BYTES:
            return {}
        status = status[-_STATUS_BYTES:] if len(status) == _PADDED_STATUS_BYTES else status
        return {
            **FLAGS.decode(int.from_bytes(status[3:_STATUS_BYTES], "little")),
            WARNING + "charge_current_high": float(status[0] != 0),
            WARNING + "discharge_current_high": float(status[2] != 0),
            **switches(status[4] & 2, status[4] & 4),
        }
