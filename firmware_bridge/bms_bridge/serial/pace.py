"""Pace, version 2.5 of its ASCII frames. Many rack batteries have this board under their own name."""

from bms_bridge.flags import Condition, FlagBits, switches
from bms_bridge.sampler import AMBIENT_TEMPERATURE, BMS_SOC, REMAINING, SWITCH_TEMPERATURE, Values
from bms_bridge.serial.ascii_frames import AsciiDecoder, Block

_STATUS_BYTES = 12
_LIMITS: dict[int, Condition] = {
    0: "cell_voltage_high",
    1: "cell_voltage_low",
    2: "pack_voltage_high",
    3: "pack_voltage_low",
    4: "charge_current_high",
    5: "discharge_current_high",
    **dict.fromkeys((8, 9), "temperature_high"),
    **dict.fromkeys((10, 11), "temperature_low"),
}
# Two bytes of protections; the state, the settings and the faults; two of balancing; and two of warnings.
FLAGS = FlagBits(
    protections={
        **_LIMITS,
        6: "short_circuit",
        12: "switch_temperature_high",
        13: "temperature_high",
        14: "temperature_low",
        **dict.fromkeys((32, 33), "switch_fault"),
        **dict.fromkeys((34, 36, 37), "sensor_fault"),
    },
    warnings={
        **{56 + bit: name for bit, name in _LIMITS.items()},
        15: "soc_high",  # A full pack is no fault.
        **dict.fromkeys((62, 63), "other"),
        68: "temperature_high",
        69: "temperature_low",
        70: "switch_temperature_high",
        71: "soc_low",
    },
    ignored=(*range(16, 20), *range(21, 32), *range(40, 56)),  # Bit 20 is a reversed charger.
)


class Pace(AsciiDecoder):
    version = 0x25
    current_step_ma = 10

    def __init__(self, address: int | None = 1) -> None:
        super().__init__(address)

    def pack_number(self, address: int) -> int:
        return address or 1  # On RS232 the address may be 0, but the packs still count from 1.

    def own_values(self, block: Block, flag_byte: int) -> Values:
        full = int.from_bytes(block.tail[:2], "big")
        charge = {REMAINING: block.remaining / 100, BMS_SOC: block.remaining / full if full else None}
        return block.probes_ending_in(SWITCH_TEMPERATURE, AMBIENT_TEMPERATURE) | charge

    def own_flags(self, status: bytes) -> Values:
        if len(status) < _STATUS_BYTES:
            return {}
        return FLAGS.decode(int.from_bytes(status[3:_STATUS_BYTES], "little")) | switches(status[5] & 2, status[5] & 4)
