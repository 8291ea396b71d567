"""The remaining life of a pack, from its record of health."""

import math
from dataclasses import dataclass, field

from msgspec.structs import replace

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.life.ensemble import LifeForecast, choose_networks, forecast_life
from bms_runtime.soh.health import Health, HealthRecord
from bms_runtime.soh.history import MIN_MEASUREMENTS, CellKind
from bms_runtime.util.arrays import BAND_SIGMAS, first_crossing

_ENDED = Band(0.0, 0.0, 0.0, "measured", status.END_OF_LIFE)
_UNKNOWN = Band()
_CLEARLY_HEALTHY = 0.1
_RECENT_USE_S = 30 * 86_400.0


def forecast_health(cell: Cell, health: Health, model: str, eol_soh: float) -> LifeForecast | None:
    if len(health.records) < MIN_MEASUREMENTS:
        return None
    kind = CellKind(cell.profile.chemistry, cell.profile.nominal_capacity_ah)
    return forecast_life(choose_networks(cell.networks, model), health.history(), kind, eol_soh)


@dataclass(slots=True)
class LiveLife:
    """The networks run once per capacity measurement. Their result follows from the record, so is not stored."""

    model: str
    eol_soh: float
    latest: HealthRecord | None = None
    eol_cycles: Band = field(default_factory=lambda: Band(note=status.SHORT_HISTORY))
    use_since: tuple[float, float] | None = None  # The clock and the cycle count where recent use begins.

    def is_due(self, health: Health) -> bool:
        return bool(health.records) and health.records[-1] is not self.latest

    def renew(self, cell: Cell, health: Health) -> None:
        if self.is_due(health):
            self.latest = health.records[-1]
            self.eol_cycles = self._forecast(cell, health)
            self.use_since = _start_of_recent_use(health)

    def band(self, health: Health) -> Band:
        return self.eol_cycles.less(health.cycles)

    def in_days(self, rul: Band, health: Health) -> Band:
        """At the pace of use up to now, so it grows while the pack stands idle."""
        if rul.low is None or self.use_since is None or health.cycles <= self.use_since[1]:
            return _ENDED if rul.high == 0 else _UNKNOWN
        days = (health.clock_s - self.use_since[0]) / 86_400 / (health.cycles - self.use_since[1])
        return Band(rul.low * days, rul.value and rul.value * days, rul.high and rul.high * days)

    def _forecast(self, cell: Cell, health: Health) -> Band:
        forecast = forecast_health(cell, health, self.model, self.eol_soh)
        if forecast is None:
            surely_ended = health.records[-1].soh + BAND_SIGMAS * health.sigma() <= self.eol_soh
            return _ENDED if surely_ended else Band(note=status.SHORT_HISTORY)
        soh_doubt = BAND_SIGMAS * math.sqrt(health.variance)
        if forecast.reached and (health.soh or 0.0) > self.eol_soh + _CLEARLY_HEALTHY:
            return Band(note=status.SHORT_HISTORY)  # Gaps have spoilt most of the record.
        if forecast.reached:
            return replace(_ENDED, high=first_crossing(forecast.cycle, forecast.soh[1], self.eol_soh - soh_doubt))
        low, value, high = _with_doubt(forecast, self.eol_soh, soh_doubt)
        note = status.LIFE_NETWORK_RANGE if forecast.outside else None
        method = None if low is None else forecast.model
        return Band(low, value, high, method, status.BEYOND_HORIZON if high is None else note)


def _with_doubt(forecast: LifeForecast, eol_soh: float, soh_doubt: float) -> list[float | None]:
    """Partial discharges may misjudge SoH all alike, which the networks cannot see in the record."""
    low, value, high = forecast.eol_cycles
    if low is None or value is None:
        return forecast.eol_cycles
    sooner, later = (first_crossing(forecast.cycle, forecast.soh[1], eol_soh + side * soh_doubt) for side in (1, -1))
    high = high and later and value + math.hypot(high - value, later - value)
    return [max(value - math.hypot(value - low, value - (sooner or 0)), 1e-9), value, high]


def _start_of_recent_use(health: Health) -> tuple[float, float] | None:
    """A month back, or further if that has too few measurements."""
    timed = [(record.clock_s, record.cycles) for record in health.records if record.clock_s is not None]
    if len(timed) < 2:
        return None
    older = [mark for mark in timed[: 1 - MIN_MEASUREMENTS] if mark[0] <= timed[-1][0] - _RECENT_USE_S]
    return older[-1] if older else timed[0]
