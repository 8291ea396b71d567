"""The frames of the low-voltage protocol that carry protections, warnings and permissions."""

from bms_bridge.flags import Condition, FlagBits, switches
from bms_bridge.sampler import WARNING, Values

BITS = 0x359
PAIRS = 0x35A
REQUESTS = 0x35C

# Pylontech's: two bytes of protections, then two of warnings.
_BITS: dict[int, Condition] = {
    1: "pack_voltage_high",
    2: "pack_voltage_low",
    3: "temperature_high",
    4: "temperature_low",
    7: "discharge_current_high",
    8: "charge_current_high",
}
# SMA's and Victron's: four bytes of each, by the number of a pair of bits.
_PAIRS: dict[int, Condition] = {
    1: "pack_voltage_high",
    2: "pack_voltage_low",
    3: "temperature_high",
    4: "temperature_low",
    5: "temperature_high",  # While charging, as is the next.
    6: "temperature_low",
    7: "discharge_current_high",
    8: "charge_current_high",
    9: "switch_fault",
    10: "short_circuit",
    11: "internal_fault",
    12: "cell_imbalance",
}
_BIT_PROTECTIONS = FlagBits({**_BITS, 11: "internal_fault"}, {})
_BIT_WARNINGS = FlagBits({}, {**_BITS, 11: "communication_fault"}, WARNING + "other")
PAIR_PROTECTIONS = FlagBits(_PAIRS, {})
_PAIR_WARNINGS = FlagBits({}, _PAIRS, WARNING + "other")


def decode_flags(identifier: int, data: bytes) -> Values:
    """A level of which the frame has no byte is left out."""
    values: Values = {}
    if identifier == BITS:
        for table, part in ((_BIT_PROTECTIONS, data[:2]), (_BIT_WARNINGS, data[2:4])):
            values |= table.decode(int.from_bytes(part, "little")) if part else {}
    elif identifier == PAIRS:
        for table, part in ((PAIR_PROTECTIONS, data[:4]), (_PAIR_WARNINGS, data[4:8])):
            values |= table.decode(_raised(part)) if part else {}
    elif identifier == REQUESTS and data:
        values = switches(data[0] & 0x80, data[0] & 0x40)
        values[WARNING + "soc_low"] = float(bool(data[0] & 0x30))  # It asks to be charged at once.
        values["bms_full_charge_wanted"] = float(bool(data[0] & 0x08))
    return values


def _raised(data: bytes) -> int:
    """One bit for each pair. Only 01 is raised: healthy batteries send 10, 00 and 11."""
    word = int.from_bytes(data, "little")
    return sum(1 << pair for pair in range(4 * len(data)) if word >> 2 * pair & 0b11 == 0b01)
