"""The alarms. A set of them is a number with these bits, as on CAN and on the link."""

from collections.abc import Iterable
from functools import cache

MEANINGS = {
    "link_lost": "no voltage and current are arriving",
    "voltage_low": "a cell's voltage is too low",
    "voltage_high": "a cell's voltage is too high",
    "discharge_current_high": "the discharge current is too high",
    "charge_current_high": "the charge current is too high",
    "temperature_low": "the pack is too cold",
    "temperature_high": "the pack is too hot",
    "time_to_go_low": "the time to go is short",
    "implausible": "the measurements are not plausible, and are left out",
    "sensor_fault": "a sensor has vanished, or says that it has no reading",
    "bms_protection": "the BMS's own protection has tripped",
    "switch_open": "the BMS has switched discharging off",
    "cell_imbalance": "the cells' charges are so unequal that balancing would give more range",
    "cell_drifting": "one cell has moved away from the others",
    "thermal_event": "a fast rise of temperature, or heat with a collapsing cell: treat the pack as a fire risk",
}
ALARMS = tuple(MEANINGS)
(
    LINK_LOST,
    VOLTAGE_LOW,
    VOLTAGE_HIGH,
    DISCHARGE_CURRENT_HIGH,
    CHARGE_CURRENT_HIGH,
    TEMPERATURE_LOW,
    TEMPERATURE_HIGH,
    TIME_TO_GO_LOW,
    IMPLAUSIBLE,
    SENSOR_FAULT,
    BMS_PROTECTION,
    SWITCH_OPEN,
    CELL_IMBALANCE,
    CELL_DRIFTING,
    THERMAL_EVENT,
) = (1 << place for place in range(len(ALARMS)))


def alarm_bits(names: Iterable[str]) -> int:
    """It raises ValueError for a name that is no alarm's."""
    return sum(1 << ALARMS.index(name) for name in set(names))


@cache
def alarm_names(bits: int) -> tuple[str, ...]:
    return tuple(name for place, name in enumerate(ALARMS) if bits >> place & 1)


@cache
def joined(bits: int) -> str:
    return "; ".join(alarm_names(bits))
