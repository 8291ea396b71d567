"""Turning the times of a log into steps and gaps."""

from dataclasses import dataclass

from bms_runtime import status
from bms_runtime.signals import tuning

UNKNOWN_GAP_S = 86_400.0


def follows_leap(leap_s: float | None, time_s: float) -> bool:
    """Whether this time bears out an earlier one that lay far ahead of the clock."""
    return leap_s is not None and 0 < time_s - leap_s < tuning.NEW_CLOCK_S


@dataclass(slots=True)
class Clock:
    time_s: float | None = None  # Of the last good sample; None if the next is on another clock.
    # Samples behind the clock that rise among themselves. A few in a row mean that the clock was reset.
    behind: int = 0
    behind_s: float = 0.0
    leap_s: float | None = None  # Of a sample that lay far ahead, and was left out.
    new_log: bool = False  # The next sample may be on a clock of its own.
    interrupted: bool = False  # The next sample is known to follow a gap.
    usual_step_s: float = tuning.FIRST_USUAL_STEP_S

    def check(self, time_s: float) -> str | None:
        """Return why a sample at this time must be left out. A clock that has started over is let go."""
        if abs(time_s) > tuning.LATEST_S:
            return status.TIME_RANGE
        if self.time_s is None or 0 < time_s - self.time_s <= tuning.LEAP_S:
            return None
        if time_s > self.time_s:
            return self._check_leap(time_s, time_s - self.time_s)
        if not self.new_log:
            if time_s == self.time_s:
                return status.TIME_REPEATED
            self.behind = self.behind + 1 if time_s > self.behind_s else 1
            self.behind_s = time_s
            if self.behind <= tuning.NEW_CLOCK_SAMPLES:
                return status.TIME_BACKWARDS
        self.time_s = None
        return None

    def advance(self, time_s: float, last_c_rate: float, c_rate: float) -> tuple[float, bool]:
        """Return the time since the last good sample, and whether that is a gap with an unknown current."""
        dt_s = UNKNOWN_GAP_S if self.time_s is None else time_s - self.time_s
        gap = self.interrupted or (dt_s > tuning.SURE_STEP_S and self._hides_current(dt_s, last_c_rate, c_rate))
        if dt_s <= tuning.LONGEST_STEP_S and dt_s != self.usual_step_s:
            self.usual_step_s *= min(dt_s / self.usual_step_s, 4.0) ** 0.1
        self.time_s = time_s
        self.behind = 0
        self.leap_s = None
        self.new_log = False
        self.interrupted = False
        return dt_s, gap

    def is_long(self, dt_s: float) -> bool:
        """Whether a step lacks many of this logger's rows."""
        return dt_s > tuning.SURE_STEP_S and dt_s > tuning.SLEEP_STEPS * self.usual_step_s

    def _check_leap(self, time_s: float, step_s: float) -> str | None:
        if not (self.new_log or self.interrupted or follows_leap(self.leap_s, time_s)):
            self.leap_s = time_s
            return status.TIME_LEAP
        if step_s > tuning.NEW_CLOCK_S:
            self.time_s = None
        return None

    def _hides_current(self, dt_s: float, last_c_rate: float, c_rate: float) -> bool:
        """A logger that misses many of its rows has slept, unless much the same current flows at both ends."""
        step_c_rate = abs(c_rate - last_c_rate)
        slept = self.is_long(dt_s) and step_c_rate > tuning.STEADY_SHARE * abs(c_rate)
        most_charge = tuning.SLEEP_CHARGE if slept else tuning.UNSURE_CHARGE
        return dt_s > tuning.LONGEST_STEP_S or step_c_rate * dt_s / 3600.0 > most_charge
