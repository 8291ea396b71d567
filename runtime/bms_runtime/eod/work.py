"""Telling work from pauses, and the pace at which the pack works. C-rates are magnitudes.

A pack idles while it draws under a tenth of its working load, as a drone on the ground or a car at the lights does.
A short idle is part of the work. A long one, or one at a start or a gap, is a pause.
"""

import math
from dataclasses import dataclass

from bms_runtime.eod import tuning
from bms_runtime.eod.discharge_log import DischargeLog
from bms_runtime.signals.load_statistics import LoadStatistics


@dataclass(slots=True)
class Work:
    load_c_rate: float = 0.0  # The mean over the charge drawn, which idling hardly moves.
    seen: float = 0.0  # The charge in that mean.
    # Sums that fade as charge is drawn: of the work, and of the pauses that the load's statistics take for work.
    charge: float = 0.0
    span_s: float = 0.0
    paused_s: float = 0.0
    # Of the idle that is under way.
    idle_s: float = 0.0
    idle_charge: float = 0.0
    counted_s: float = 0.0  # The part in which the pack counted as discharging.
    light_s: float = 0.0  # The latest unbroken part of that.
    broken: bool = True  # It has a start or a gap in it.
    recharged: bool = False

    @property
    def pausing(self) -> bool:
        return self.idle_s > tuning.PAUSE_S or (self.broken and self.idle_s > 0)

    @property
    def pause_ratio(self) -> float:
        return 1 + self.paused_s / self.span_s if self.span_s > tuning.PAUSE_S else 1.0

    def pace_c_rate(self, log: DischargeLog, offset_c_rate: float, with_long_pauses: bool) -> float | None:
        """The mean load at work, or None where a forecast's own pace has no pause in it."""
        paused = self.pausing or with_long_pauses or self.paused_s > tuning.PAUSED_SHARE * self.span_s
        if not paused or self.span_s <= 0 or self.charge <= 0 or self._is_light_load(log):
            return None
        pace_c_rate = self.charge * 3600 / self.span_s
        level = log.level
        # One current that has held is the load. One far under the usual pace must hold for longer.
        wait_s = tuning.HABIT_S * bool(level.changes) if level.c_rate > pace_c_rate / 2 else tuning.LIGHT_LOAD_S
        held_c_rate = level.c_rate + offset_c_rate
        return held_c_rate if level.held_s > wait_s and held_c_rate > 0 and not self.idle_s else pace_c_rate

    def _is_light_load(self, log: DischargeLog) -> bool:
        """Whether the idle has gone on for so long that it is the load."""
        from_the_start = self.recharged and not log.level.changes
        return self.light_s > (tuning.HABIT_S if from_the_start else tuning.LIGHT_LOAD_S)

    def add(self, load: LoadStatistics, log: DischargeLog, c_rate: float, dt_s: float) -> bool:
        """Take a sample, and return whether it ends a pause."""
        if not dt_s:
            self.broken = True
            self.light_s = 0.0
            return False
        drawn = c_rate * dt_s / 3600
        if load.pause_s or log.over or c_rate < tuning.IDLE_SHARE * self.load_c_rate:
            self._idle(load, log, drawn, dt_s)
            return False
        paused = (self.idle_s > 0 or self.broken) and self._resume()
        if self.seen < tuning.FIRST_CHARGE and tuning.IDLE_SHARE * c_rate * self.span_s > self.charge * 3600:
            self.paused_s += self.span_s  # So all before this was idling.
            self._start_at(c_rate, 0.0)
            paused = True
        self.seen = min(self.seen + drawn, tuning.LOAD_MEMORY_CHARGE)
        if drawn > 0:
            self.load_c_rate += min(drawn / self.seen, 1.0) * (c_rate - self.load_c_rate)
        kept = math.exp(-drawn / tuning.PACE_MEMORY_CHARGE)
        self.charge = kept * self.charge + drawn
        self.span_s = kept * self.span_s + dt_s
        self.paused_s *= kept
        return paused

    def _idle(self, load: LoadStatistics, log: DischargeLog, drawn: float, dt_s: float) -> None:
        braking = -tuning.IDLE_SHARE * self.load_c_rate / 3600
        if self.idle_charge < braking * self.idle_s and drawn >= braking * dt_s and not self.pausing:
            self._resume()  # Braking is work, so the stop begins only now.
        self.idle_s += dt_s
        self.idle_charge += drawn
        self.light_s = self.light_s + dt_s if load.mode == "discharge" and not log.over else 0.0
        if log.over:
            self.recharged = True
            self.broken = True
            self.counted_s = 0.0
        elif load.mode == "discharge":
            self.counted_s += dt_s
            if self.light_s > tuning.LONGEST_PAUSE_S and drawn > 0:
                self._start_at(drawn * 3600 / dt_s, tuning.LENT_S)
                self._end_idle()

    def _resume(self) -> bool:
        paused = self.pausing
        if paused:
            self.paused_s += self.counted_s
        else:
            self.span_s += self.idle_s
            self.charge += self.idle_charge
        if self.recharged and self.span_s > tuning.LENT_S:  # Earlier work is a first guess of this discharge's.
            share = tuning.LENT_S / self.span_s
            self.charge *= share
            self.span_s *= share
        self._end_idle()
        return paused

    def _start_at(self, c_rate: float, span_s: float) -> None:
        self.load_c_rate = c_rate
        self.charge = c_rate * span_s / 3600
        self.span_s = span_s

    def _end_idle(self) -> None:
        self.idle_s = 0.0
        self.idle_charge = 0.0
        self.counted_s = 0.0
        self.light_s = 0.0
        self.broken = False
        self.recharged = False
