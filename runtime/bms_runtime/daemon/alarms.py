"""Alarms that neither a glitch raises nor a moment's relief clears."""

from bms_runtime.estimate import Estimate
from bms_runtime.power.ratings import Ratings
from bms_runtime.signals.measurement import Measurement

LINK_LOST = "link_lost"
IMPLAUSIBLE = "implausible"
# In the order of their bits on CAN and on the link.
ALARMS = (
    LINK_LOST,
    "voltage_low",
    "voltage_high",
    "discharge_current_high",
    "charge_current_high",
    "temperature_low",
    "temperature_high",
    "time_to_go_low",
    IMPLAUSIBLE,
)
_CHARGING_SHARE = 0.02  # Of the charge rating. Less is a sensor's offset.


def alarm_bits(names: list[str]) -> int:
    return sum(1 << ALARMS.index(name) for name in names)


def conditions(measured: Measurement, estimate: Estimate, ratings: Ratings) -> dict[str, bool]:
    """Those that this measurement can speak of."""
    low_v, high_v = measured.cells_v or (measured.low_cell_v, measured.high_cell_v)
    time_to_go_s = estimate.eod_lo_s
    if time_to_go_s is not None and estimate.eod_s is not None:  # A young load's band is wide enough to reach anywhere.
        time_to_go_s = max(time_to_go_s, estimate.eod_s / 2)
    found = {
        IMPLAUSIBLE: False,
        "voltage_low": low_v < ratings.min_cell_v,
        "voltage_high": high_v > ratings.max_cell_v,
        "discharge_current_high": -measured.current_a > ratings.max_discharge_a * 1.02,
        "charge_current_high": measured.current_a > ratings.max_charge_a * 1.02,  # A charger set to the limit is fine.
        "time_to_go_low": time_to_go_s is not None and time_to_go_s < ratings.limits.min_time_to_go_s,
    }
    if measured.temperatures_c:
        charging = measured.current_a > _CHARGING_SHARE * ratings.max_charge_a
        low_c, high_c = ratings.charge_range_c if charging else ratings.discharge_range_c
        found["temperature_low"] = min(measured.temperatures_c) < low_c
        found["temperature_high"] = max(measured.temperatures_c) > high_c
    return found


class Alarms:
    """A change must last for a time and for two samples. With no news of it, an alarm stays as it is."""

    def __init__(self) -> None:
        self.raised: set[str] = set()
        self._changing_s: dict[str, float] = {}

    def update(self, time_s: float, found: dict[str, bool], ratings: Ratings) -> None:
        for name, present in found.items():
            wait_s = ratings.limits.alarm_after_s if present else ratings.limits.clear_after_s
            if present == (name in self.raised):
                self._changing_s.pop(name, None)
            elif name in self._changing_s and time_s - self._changing_s[name] >= wait_s:
                self.raised ^= {name}
                del self._changing_s[name]
            else:
                self._changing_s.setdefault(name, time_s)

    def interrupt(self) -> None:
        """Two glitches with a silence between them are not one lasting fault."""
        self._changing_s.clear()
