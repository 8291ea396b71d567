"""Two measurements of the current sensor's offset: what it reads when idle, and what it counts from full to full."""

import math
from dataclasses import dataclass, field

from bms_runtime.soc import tuning
from bms_runtime.soc.ekf import Ekf


@dataclass(slots=True)
class FullToFull:
    """What the sensor has counted since the last full charge, as shares of the capacity."""

    hours: float | None = None  # None if there was no full charge, or a gap since.
    net: float = 0.0
    throughput: float = 0.0

    def add(self, measured_c_rate: float, dt_s: float) -> None:
        if self.hours is not None:
            self.hours += dt_s / 3600
            self.net += measured_c_rate * dt_s / 3600
            self.throughput += abs(measured_c_rate) * dt_s / 3600

    def at_full(self, ekf: Ekf) -> None:
        """From full to full the true charge adds up to nothing, so what is left over is offset."""
        if self.hours:
            sigma = tuning.FULL_TO_FULL_SIGMA + tuning.FULL_TO_FULL_SIGMA * self.throughput
            ekf.observe_offset(self.net / self.hours, sigma / self.hours)
        self.hours = 0.0
        self.net = 0.0
        self.throughput = 0.0


@dataclass(slots=True)
class IdleLevel:
    """A small steady reading: the offset, unless a small load is always on."""

    reading_c_rate: float = 0.0
    dwell_s: float = 0.0

    @property
    def odds(self) -> float:
        """That no current flows at this reading. Small loads are common, and small steady charges are not."""
        width_c_rate = tuning.IDLE_CHARGE_WIDTH_C_RATE if self.reading_c_rate > 0 else tuning.IDLE_LOAD_WIDTH_C_RATE
        odds = min(self.dwell_s / tuning.IDLE_STOP_S, tuning.MOST_IDLE_ODDS)
        return odds * math.exp(-((self.reading_c_rate / width_c_rate) ** 2) / 2)

    @property
    def score(self) -> float:
        return self.odds * math.sqrt(self.dwell_s)

    @property
    def standby_sigma_c_rate(self) -> float:
        """If a current does flow, it is of about the reading's size."""
        return tuning.LEAST_STANDBY_C_RATE + abs(self.reading_c_rate)

    def take(self, reading_c_rate: float, sigma_c_rate: float, span_s: float) -> bool:
        """Return whether the reading is of this level, which then follows it."""
        if not self.dwell_s or abs(reading_c_rate - self.reading_c_rate) > tuning.SAME_C_RATE + 2 * sigma_c_rate:
            return False
        self.dwell_s += span_s
        gain = min(span_s / min(self.dwell_s, tuning.IDLE_LEVEL_TAU_S), 1)
        self.reading_c_rate += (reading_c_rate - self.reading_c_rate) * gain
        return True


@dataclass(slots=True)
class SteadyReadings:
    """The small steady readings so far: how long they have lasted, and the sums of those not yet used."""

    steady_s: float = 0.0
    span_s: float = 0.0
    count: int = 0
    total: float = 0.0
    total_of_squares: float = 0.0

    def add(self, c_rate: float, dt_s: float) -> tuple[float, float, float] | None:
        """Once they are enough to go by, return their mean, its sigma and their span."""
        off_c_rate = abs(c_rate - self.total / self.count) if self.count else 0.0
        if not dt_s or abs(c_rate) > tuning.IDLE_C_RATE + tuning.STEADY_C_RATE or off_c_rate > tuning.STEADY_C_RATE:
            if self.count or self.steady_s:
                self.steady_s = 0.0
                self._clear()
            return None
        self.steady_s += dt_s
        self.span_s += dt_s
        self.count += 1
        self.total += c_rate
        self.total_of_squares += c_rate**2
        span_s = self.span_s
        if self.count < tuning.LEAST_IDLE_SAMPLES or span_s < tuning.IDLE_STOP_S:
            return None
        mean_c_rate = self.total / self.count
        spread_c_rate = math.sqrt(max(self.total_of_squares / self.count - mean_c_rate**2, 0.0))
        sigma_c_rate = spread_c_rate / math.sqrt(self.count - 1)
        # A vehicle that stops still feeds its lights, so a short stop counts only if it shows no load.
        unloaded = spread_c_rate < tuning.QUIET_C_RATE and mean_c_rate > -tuning.SAME_C_RATE / 2
        stop = self.steady_s < tuning.IDLE_REST_S and unloaded
        if not (stop or span_s >= tuning.IDLE_REST_S) or sigma_c_rate >= tuning.SAME_C_RATE:
            return None
        self._clear()
        return mean_c_rate, sigma_c_rate, span_s

    def _clear(self) -> None:
        self.span_s = 0.0
        self.count = 0
        self.total = 0.0
        self.total_of_squares = 0.0


@dataclass(slots=True)
class IdleWatch:
    """Finds the usual idle reading, against one rival at a time."""

    usual: IdleLevel = field(default_factory=IdleLevel)
    rival: IdleLevel = field(default_factory=IdleLevel)
    steady: SteadyReadings = field(default_factory=SteadyReadings)

    def add(self, ekf: Ekf, measured_c_rate: float, dt_s: float, near_full: bool) -> None:
        found = self.steady.add(measured_c_rate, dt_s)
        if found and -tuning.IDLE_C_RATE < found[0] < (tuning.TAIL_C_RATE if near_full else tuning.IDLE_C_RATE):
            self._weigh(ekf, *found)

    def loosen(self) -> None:
        """Let the next steady reading outweigh the usual one."""
        self.usual.dwell_s = min(self.usual.dwell_s, tuning.IDLE_STOP_S)
        self.rival = IdleLevel()

    def _weigh(self, ekf: Ekf, reading_c_rate: float, sigma_c_rate: float, span_s: float) -> None:
        if not self.usual.take(reading_c_rate, sigma_c_rate, span_s):
            self.usual.dwell_s *= math.exp(-span_s / tuning.IDLE_MEMORY_S)
            if not self.rival.take(reading_c_rate, sigma_c_rate, span_s):
                self.rival.dwell_s = max(self.rival.dwell_s - span_s, 0.0)
                self.rival = max(self.rival, IdleLevel(reading_c_rate, span_s), key=lambda level: level.score)
            # A load that passes slowly through zero looks idle too, but not for long.
            brief = self.rival.dwell_s < self.usual.dwell_s / tuning.RIVAL_DWELL_RATIO
            if brief or self.rival.score <= tuning.RIVAL_SCORE_RATIO * self.usual.score:
                return
            self.usual, self.rival = self.rival, self.usual
            change_c_rate = (self.usual.reading_c_rate - self.rival.reading_c_rate) * min(self.rival.odds, 1.0)
            ekf.set_standby(self.usual.standby_sigma_c_rate, change_c_rate)
            reading_c_rate = self.usual.reading_c_rate
        self.usual.dwell_s = min(self.usual.dwell_s, tuning.LONGEST_DWELL_S)
        ekf.observe_idle(reading_c_rate, sigma_c_rate + tuning.SAME_C_RATE)
