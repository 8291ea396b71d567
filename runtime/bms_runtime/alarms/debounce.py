"""Alarms that neither a glitch raises nor a moment's relief clears."""

from dataclasses import dataclass, field

from bms_runtime.alarms import names
from bms_runtime.power.ratings import Limits

# These have been confirmed already, and may be over before another sample.
_AT_ONCE = names.THERMAL_EVENT | names.BMS_PROTECTION


@dataclass(slots=True)
class Debounce:
    """A change must last for a time and for two samples."""

    raised: int = 0
    changing_s: dict[int, float] = field(default_factory=dict)  # By an alarm's bit, for how long it has differed.

    def update(self, present: int, dt_s: float, limits: Limits) -> None:
        self.raised |= present & _AT_ONCE
        differing = (present ^ self.raised) & ~names.THERMAL_EVENT
        lasted_s = self.changing_s
        self.changing_s = {}
        while differing:
            bit = differing & -differing
            differing ^= bit
            wait_s = limits.alarm_after_s if present & bit else limits.clear_after_s
            if bit not in lasted_s:
                self.changing_s[bit] = 0.0
            elif lasted_s[bit] + dt_s >= wait_s - 1e-6:
                self.raised ^= bit
            else:
                self.changing_s[bit] = lasted_s[bit] + dt_s

    def release(self) -> None:
        """Clear the thermal event, which `update` never does."""
        self.raised &= ~names.THERMAL_EVENT
