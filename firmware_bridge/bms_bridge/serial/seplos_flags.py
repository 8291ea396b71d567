"""The bytes of events in Seplos V2 and V3, which share two."""

from bms_bridge.flags import Condition, FlagBits


def _pairs(first_bit: int, *names: Condition) -> dict[int, Condition]:
    """The bits that warn. The protection is the next bit up."""
    return {first_bit + 2 * at: name for at, name in enumerate(names)}


def _limits(first_bit: int) -> dict[int, Condition]:
    """A byte of voltages, one of the cells' temperatures while charging and discharging, and half one of the air's."""
    voltages = _pairs(first_bit, "cell_voltage_high", "cell_voltage_low", "pack_voltage_high", "pack_voltage_low")
    warm: tuple[Condition, ...] = ("temperature_high", "temperature_low")
    return voltages | _pairs(first_bit + 8, *warm * 3)


_V2_PAIRS = _limits(8) | _pairs(32, "charge_current_high", "discharge_current_high") | _pairs(42, "soc_low")
# From alarm event 1, through the switches and the broken wires, to event 8.
V2_FLAGS = FlagBits(
    protections={
        **{bit + 1: name for bit, name in _V2_PAIRS.items()},
        **dict.fromkeys((0, 1, 2, 4, *range(80, 96)), "sensor_fault"),
        **dict.fromkeys((3, 5, 6, 7), "switch_fault"),
        28: "switch_temperature_high",
        **dict.fromkeys((36, 38), "discharge_current_high"),
        **dict.fromkeys((37, 39), "short_circuit"),
        40: "pack_voltage_high",
        44: "cell_voltage_low",  # Too low to be charged.
    },
    warnings={**_V2_PAIRS, 29: "switch_temperature_high", 104: "internal_fault"},
    # Heating, waiting, switches, balancing, direction, and the clock and calibration, of which healthy packs complain.
    ignored=(30, 31, 41, *range(47, 80), *range(96, 104), *range(105, 112)),
)

_V3_PAIRS = _limits(0) | _pairs(20, "switch_temperature_high") | _pairs(42, "soc_low")
_V3_PAIRS |= {24: "charge_current_high", 27: "discharge_current_high"}
# From coil 0x1248 up.
V3_FLAGS = FlagBits(
    protections={
        **{bit + 1: name for bit, name in _V3_PAIRS.items()},
        **dict.fromkeys((26, 34), "charge_current_high"),
        **dict.fromkeys((29, 35), "discharge_current_high"),
        **dict.fromkeys((30, 32), "short_circuit"),
        **dict.fromkeys((64, 69), "sensor_fault"),
        65: "internal_fault",
        **dict.fromkeys((66, 67, 70), "switch_fault"),
        68: "cell_imbalance",
    },
    warnings={**_V3_PAIRS, 44: "cell_imbalance"},
    ignored=(22, *range(48, 64)),  # Heating, switches and balancing.
)
