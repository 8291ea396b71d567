"""The signs of a thermal runaway."""

from dataclasses import dataclass

from bms_runtime.alarms import tuning
from bms_runtime.signals.tuning import SURE_STEP_S


@dataclass(slots=True)
class ThermalWatch:
    """Both signs need several true readings in a row, as the alarm latches."""

    usual_c: float | None = None  # Follows the hottest probe upwards no faster than surroundings and load explain.
    last_c: float | None = None
    unread_s: float = 0.0  # Since that reading.
    recent_v: float | None = None  # The mean cell's, over the last minute.
    rising: int = 0
    collapsed: int = 0

    @property
    def found(self) -> bool:
        return self.rising >= tuning.RISE_READINGS or self.collapsed >= tuning.COLLAPSE_READINGS

    def read_probe(self, hottest_c: float | None, dt_s: float, c_rate: float) -> None:
        """`hottest_c` is None where the sample has no probe."""
        if not hottest_c:  # Many a BMS wakes with a reading of just 0.
            self.unread_s += dt_s
            return
        if self.usual_c is None or self.last_c is None:
            self.usual_c = hottest_c
        else:
            rate_k_per_s = tuning.USUAL_RISE_K_PER_S + tuning.LOAD_RISE_K_PER_S_PER_C * abs(c_rate)
            reach_c = max(self.usual_c, tuning.RISE_FROM_C) + rate_k_per_s * (dt_s + self.unread_s)
            # Once begun, a rise is held against where it began, however slowly it is logged.
            if hottest_c > (max(self.usual_c, tuning.RISE_FROM_C) if self.rising else reach_c) + tuning.RISE_K:
                self.rising += 1
            else:
                self.rising = 0
            if not 0 < self.rising < tuning.RISE_READINGS:
                self.usual_c = min(reach_c, max(hottest_c, self.last_c))  # One low glitch does not pull it down.
        self.last_c = hottest_c
        self.unread_s = 0.0

    def read_voltage(
        self, mean_v: float | None, low_v: float, hottest_c: float | None, dt_s: float, c_rate: float
    ) -> None:
        """`mean_v` is None where the pack's voltage is missing, or too high to be its cells'."""
        if mean_v is None:
            mean_v = self.recent_v or low_v
        recent_v = mean_v if self.recent_v is None or dt_s > SURE_STEP_S else self.recent_v
        if hottest_c is not None and hottest_c > tuning.HEAT_C:
            allowed_v = tuning.COLLAPSE_V + tuning.COLLAPSE_V_PER_C * max(-c_rate, 0.0)
            self.collapsed = self.collapsed + 1 if low_v < max(mean_v, recent_v) - allowed_v else 0
        else:
            self.collapsed = 0
        self.recent_v = recent_v + min(dt_s / tuning.RECENT_TAU_S, tuning.RECENT_MOST_GAIN) * (mean_v - recent_v)

    def start_over(self, from_c: float | None) -> None:
        """For a further probe, or an event that has been acknowledged. A rise then counts from this temperature."""
        self.usual_c = from_c
        self.rising = 0
        self.collapsed = 0
