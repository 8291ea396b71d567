"""The alarms of a pack, from sample to sample. `watch` comes before the estimator's screening, and `settle` after."""

from dataclasses import dataclass, field

from bms_runtime.alarms import names, tuning
from bms_runtime.alarms.bms_flags import BmsFlags
from bms_runtime.alarms.debounce import Debounce
from bms_runtime.alarms.sensors import Sensors
from bms_runtime.cell.cell import Cell
from bms_runtime.diagnostics.findings import Finding
from bms_runtime.estimate import Band
from bms_runtime.power.ratings import Ratings
from bms_runtime.signals.sensed import Sensed
from bms_runtime.signals.tuning import LEAP_S, SURE_STEP_S

_VOLTAGE = names.VOLTAGE_LOW | names.VOLTAGE_HIGH
_TEMPERATURE = names.TEMPERATURE_LOW | names.TEMPERATURE_HIGH
_BLIND = names.IMPLAUSIBLE | names.SENSOR_FAULT
# With one of these, a sample that was left out is no mere glitch.
_DANGER = _VOLTAGE | _TEMPERATURE | names.DISCHARGE_CURRENT_HIGH | names.CHARGE_CURRENT_HIGH
_BARS_BOTH = _BLIND | names.THERMAL_EVENT


@dataclass(slots=True)
class LiveAlarms:
    sensors: Sensors = field(default_factory=Sensors)
    flags: BmsFlags = field(default_factory=BmsFlags)
    debounce: Debounce = field(default_factory=Debounce)
    present: int = 0  # The conditions at the last sample, raised or not.
    time_s: float | None = None
    dt_s: float = 0.0
    waking_s: float = tuning.WAKING_S  # What is left of it.

    @property
    def latched(self) -> bool:
        """Whether a thermal event waits to be acknowledged."""
        return bool(self.debounce.raised & names.THERMAL_EVENT)

    @property
    def burning(self) -> bool:
        """Whether a thermal event still shows in the readings, which then say nothing of the charge."""
        return bool(self.debounce.raised & names.THERMAL_EVENT and self.present & (_VOLTAGE | names.TEMPERATURE_HIGH))

    def watch(self, cell: Cell, ratings: Ratings, sensed: Sensed) -> None:
        self._pass_time(sensed.time_s)
        sensors = self.sensors
        sensors.read(cell, ratings, sensed, self.dt_s)
        present = self.present & names.TIME_TO_GO_LOW | sensors.beyond(ratings)
        if sensors.thermal.found:
            present |= names.THERMAL_EVENT
            self.debounce.raised |= names.THERMAL_EVENT
        if sensed.flags:
            self.flags.read(sensed.flags)
        if self.flags.standing:
            present |= names.BMS_PROTECTION * bool(self.flags.tripped) | names.SWITCH_OPEN * self.flags.discharge_open
        self.present = present

    def settle(self, ratings: Ratings, eod: Band | None, implausible: bool, finding: Finding) -> None:
        """`eod` is None for a sample that was left out."""
        present = self.present
        if finding.drifting or finding.imbalanced:
            present |= names.CELL_DRIFTING * finding.drifting | names.CELL_IMBALANCE * finding.imbalanced
        if eod is not None:
            present &= ~names.TIME_TO_GO_LOW
            # A young load's band is wide enough to reach anywhere.
            if eod.low is not None and max(eod.low, (eod.value or 0.0) / 2) < ratings.limits.min_time_to_go_s:
                present |= names.TIME_TO_GO_LOW
        debounce = self.debounce
        if implausible or self.sensors.lacking:
            blind = names.IMPLAUSIBLE * implausible | names.SENSOR_FAULT * self.sensors.vanished
            present |= blind & debounce.raised if self.waking_s > 0 else blind
        else:
            self.waking_s = 0.0
        self.present = present
        if present != debounce.raised or debounce.changing_s:
            debounce.update(present, self.dt_s, ratings.limits)

    def barred(self, ratings: Ratings, left_out: bool) -> tuple[bool, bool]:
        """Whether the safe charge current is 0, and whether the safe discharge current is."""
        raised = self.debounce.raised
        if raised & _BARS_BOTH or (left_out and (raised | self.present) & _DANGER):
            return True, True
        charge = bool(raised & names.VOLTAGE_HIGH)
        discharge = bool(raised & names.VOLTAGE_LOW)
        low_c = self.sensors.probes_c.low
        high_c = self.sensors.probes_c.high
        if low_c is not None and high_c is not None:
            charge = charge or low_c < ratings.charge_range_c[0] or high_c > ratings.charge_range_c[1]
            discharge = discharge or low_c < ratings.discharge_range_c[0] or high_c > ratings.discharge_range_c[1]
        if self.flags.standing:
            return charge or self.flags.bars_charge, discharge or self.flags.bars_discharge
        return charge, discharge

    def acknowledge(self) -> None:
        """Let go of the latched alarm, and of the last word of every sensor and flag that has stopped coming."""
        self.debounce.release()
        self.flags = BmsFlags()
        self.sensors.acknowledge()

    def begin_log(self) -> None:
        """Another log may have other columns. That is no way to clear an alarm, though."""
        standing = self.debounce.raised | self.present
        if self.sensors.cells_v.runs and not standing & _VOLTAGE:
            self.sensors.cells_v.expect_less()
        if self.sensors.probes_c.runs and not standing & _TEMPERATURE:
            self.sensors.probes_c.expect_less()

    def note_silence(self) -> None:
        """The BMS may have slept. One that was failing before gets no new grace."""
        if not (self.present & names.IMPLAUSIBLE or self.sensors.lacking):
            self.waking_s = tuning.WAKING_S

    def _pass_time(self, time_s: float | None) -> None:
        """On a clock of its own, which goes on whatever the samples' times do."""
        last_s = self.time_s
        if time_s is None or last_s is None or time_s < last_s:
            self.dt_s = tuning.UNTIMED_STEP_S
        else:
            self.dt_s = min(time_s - last_s, LEAP_S) or tuning.REPEATED_STEP_S
        self.time_s = last_s if time_s is None else time_s
        if self.waking_s == tuning.WAKING_S:  # The time before the first sample is no part of it.
            self.waking_s -= tuning.REPEATED_STEP_S
        elif self.waking_s > 0:
            self.waking_s -= self.dt_s
        elif self.dt_s > SURE_STEP_S:
            self.note_silence()
            self.waking_s -= tuning.REPEATED_STEP_S
