"""The remaining life of a pack, from its record of health."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.life import tuning
from bms_runtime.life.ensemble import LifeForecast, choose_networks, forecast_life
from bms_runtime.soh.health import Health, HealthRecord
from bms_runtime.soh.history import MIN_MEASUREMENTS, CellKind
from bms_runtime.util.arrays import BAND_SIGMAS, first_crossing

_ENDED = Band(0.0, 0.0, 0.0, "measured", status.END_OF_LIFE)
_UNKNOWN = Band()


class UseMark(NamedTuple):
    """A point in a pack's use."""

    clock_s: float
    cycles: float


@dataclass(slots=True)
class LiveLife:
    """The latest forecast.

    The networks run once per capacity measurement. Their result follows from the record, so is not stored.
    """

    model: str
    eol_soh: float
    latest: HealthRecord | None = None
    eol_cycles: Band = field(default_factory=lambda: Band(note=status.SHORT_HISTORY))
    use_since: UseMark | None = None  # Where recent use begins.

    def is_due(self, health: Health) -> bool:
        """Whether capacity has been measured since the last forecast."""
        return bool(health.records) and health.records[-1] is not self.latest

    def renew(self, cell: Cell, health: Health) -> None:
        """Forecast again, if that is due."""
        if self.is_due(health):
            self.eol_cycles = self._forecast(cell, health)
            self.latest = health.records[-1]
            self.use_since = _start_of_recent_use(health)

    def band(self, health: Health) -> Band:
        """The remaining life in equivalent full cycles."""
        return self.eol_cycles.less(health.cycles)

    def in_days(self, rul: Band, health: Health) -> Band:
        """The remaining life at the pace of use up to now, so it grows while the pack stands idle."""
        if rul.low is None or self.use_since is None or health.cycles <= self.use_since.cycles:
            return _ENDED if rul.high == 0 else _UNKNOWN
        days_per_cycle = (health.clock_s - self.use_since.clock_s) / 86_400 / (health.cycles - self.use_since.cycles)
        return Band(
            rul.low * days_per_cycle, rul.value and rul.value * days_per_cycle, rul.high and rul.high * days_per_cycle
        )

    def _forecast(self, cell: Cell, health: Health) -> Band:
        forecast = forecast_health(cell, health, self.model, self.eol_soh)
        if forecast is None:
            surely_ended = health.records[-1].soh + BAND_SIGMAS * health.sigma() <= self.eol_soh
            return _ENDED if surely_ended else Band(note=status.SHORT_HISTORY)
        soh_half_width = BAND_SIGMAS * math.sqrt(health.variance)
        if forecast.reached and (health.soh or 0.0) > self.eol_soh + tuning.HEALTHY_MARGIN_SOH:
            return Band(note=status.SHORT_HISTORY)  # Gaps have spoilt most of the record.
        if forecast.reached:
            return replace(_ENDED, high=first_crossing(forecast.cycle, forecast.soh[1], self.eol_soh - soh_half_width))
        low, value, high = _with_soh_error(forecast, self.eol_soh, soh_half_width)
        note = status.LIFE_NETWORK_RANGE if forecast.outside else None
        method = None if low is None else forecast.model
        return Band(low, value, high, method, status.BEYOND_HORIZON if high is None else note)


def forecast_health(cell: Cell, health: Health, model: str, eol_soh: float) -> LifeForecast | None:
    """The ensemble's forecast from a pack's record, or None while that is too short."""
    if len(health.records) < MIN_MEASUREMENTS:
        return None
    kind = CellKind(cell.profile.chemistry, cell.profile.nominal_capacity_ah)
    return forecast_life(choose_networks(cell.networks, model), health.history(), kind, eol_soh)


def _with_soh_error(forecast: LifeForecast, eol_soh: float, soh_half_width: float) -> list[float | None]:
    """The end of life's quantiles, widened by the error of SoH.

    Partial discharges may misjudge SoH all alike, which the networks cannot see in the record.
    """
    low, value, high = forecast.eol_cycles
    if low is None or value is None:
        return forecast.eol_cycles
    sooner, later = (
        first_crossing(forecast.cycle, forecast.soh[1], eol_soh + side * soh_half_width) for side in (1, -1)
    )
    high = high and later and value + math.hypot(high - value, later - value)
    return [max(value - math.hypot(value - low, value - (sooner or 0)), 1e-9), value, high]


def _start_of_recent_use(health: Health) -> UseMark | None:
    """The measurement a month back, or further if that has too few measurements."""
    timed = [UseMark(record.clock_s, record.cycles) for record in health.records if record.clock_s is not None]
    if len(timed) < 2:
        return None
    older = [mark for mark in timed[: 1 - MIN_MEASUREMENTS] if mark.clock_s <= timed[-1].clock_s - tuning.RECENT_USE_S]
    return older[-1] if older else timed[0]
