"""Finding what the current sensor reads when the pack is idle: its offset, unless a small load is always on."""

import math
from dataclasses import dataclass, field

from bms_runtime.tracking.filter import ChargeFilter

_IDLE_C = 0.025
_TAIL_C = 0.007  # Near full, more than this may be the end of a charge.
_STEADY_C, _QUIET_C, _SAME_C = 0.02, 0.002, 0.001
_STOP_S, _REST_S = 10.0, 120.0
_MEMORY_S = 172_800.0


@dataclass(slots=True)
class Level:
    reading_c: float = 0.0
    dwell_s: float = 0.0

    @property
    def odds(self) -> float:
        """That no current flows at this reading. Small loads are common, and small steady charges are not."""
        width_c = 0.02 if self.reading_c > 0 else 0.005
        return min(self.dwell_s / 10, 30) * math.exp(-((self.reading_c / width_c) ** 2) / 2)

    @property
    def score(self) -> float:
        return self.odds * math.sqrt(self.dwell_s)

    @property
    def standby_sigma_c(self) -> float:
        """If a current does flow, it is of about the reading's size."""
        return 0.002 + abs(self.reading_c)

    def take(self, reading_c: float, sigma_c: float, span_s: float) -> bool:
        """Return whether the reading is of this level, which then follows it."""
        if not self.dwell_s or abs(reading_c - self.reading_c) > _SAME_C + 2 * sigma_c:
            return False
        self.dwell_s += span_s
        self.reading_c += (reading_c - self.reading_c) * min(span_s / min(self.dwell_s, 1800), 1)
        return True


@dataclass(slots=True)
class IdleWatch:
    usual: Level = field(default_factory=Level)
    rival: Level = field(default_factory=Level)
    # Of the steady readings so far: how long they have lasted, and the sums of those not yet used.
    steady_s: float = 0.0
    span_s: float = 0.0
    count: int = 0
    sum_c: float = 0.0
    sum_c2: float = 0.0

    def add(self, charge: ChargeFilter, measured_c: float, dt_s: float, near_full: bool) -> None:
        mean_c = self.sum_c / self.count if self.count else measured_c
        if not dt_s or abs(measured_c) > _IDLE_C + _STEADY_C or abs(measured_c - mean_c) > _STEADY_C:
            if self.count or self.steady_s:
                self.steady_s = 0.0
                self._clear()
            return
        self.steady_s, self.span_s, self.count = self.steady_s + dt_s, self.span_s + dt_s, self.count + 1
        self.sum_c, self.sum_c2 = self.sum_c + measured_c, self.sum_c2 + measured_c**2
        if self.count < 4 or self.span_s < _STOP_S:
            return
        mean_c = self.sum_c / self.count
        spread_c = math.sqrt(max(self.sum_c2 / self.count - mean_c**2, 0.0))
        # A vehicle that stops still feeds its lights, so a short stop counts only if it shows no load.
        stop = self.steady_s < _REST_S and spread_c < _QUIET_C and mean_c > -_SAME_C / 2
        sigma_c = spread_c / math.sqrt(self.count - 1)
        if (stop or self.span_s >= _REST_S) and sigma_c < _SAME_C:
            if -_IDLE_C < mean_c < (_TAIL_C if near_full else _IDLE_C):
                self._weigh(charge, mean_c, sigma_c)
            self._clear()

    def _weigh(self, charge: ChargeFilter, reading_c: float, sigma_c: float) -> None:
        if not self.usual.take(reading_c, sigma_c, self.span_s):
            self.usual.dwell_s *= math.exp(-self.span_s / _MEMORY_S)
            if not self.rival.take(reading_c, sigma_c, self.span_s):
                self.rival.dwell_s = max(self.rival.dwell_s - self.span_s, 0.0)
                self.rival = max(self.rival, Level(reading_c, self.span_s), key=lambda level: level.score)
            # A load that passes slowly through zero looks idle too, but not for long.
            if self.rival.score <= 1.5 * self.usual.score or self.rival.dwell_s < self.usual.dwell_s / 10:
                return
            self.usual, self.rival = self.rival, self.usual
            change_c = (self.usual.reading_c - self.rival.reading_c) * min(self.rival.odds, 1.0)
            charge.set_standby(self.usual.standby_sigma_c, change_c)
            reading_c = self.usual.reading_c
        self.usual.dwell_s = min(self.usual.dwell_s, _MEMORY_S / 8)
        charge.observe_idle(reading_c, sigma_c + _SAME_C)

    def _clear(self) -> None:
        self.span_s, self.count, self.sum_c, self.sum_c2 = 0.0, 0, 0.0, 0.0
