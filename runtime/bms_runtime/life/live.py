"""The remaining life of a pack, from its record of health."""

from dataclasses import dataclass, field

import numpy as np

from bms_runtime import status
from bms_runtime.cell.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.life import tuning
from bms_runtime.life.ensemble import choose_networks
from bms_runtime.life.forecast import LifeForecast, forecast_life
from bms_runtime.life.rests import spanning, without_rest_gains
from bms_runtime.life.use import PACE, Plan
from bms_runtime.soh.health import DAY_S, Health, UseMark
from bms_runtime.soh.history import CellKind

_ENDED = Band(0.0, 0.0, 0.0, "measured", status.END_OF_LIFE)
_TOO_SHORT = Band(note=status.SHORT_HISTORY)


@dataclass(slots=True)
class LiveLife:
    """The latest forecast.

    It is made once per capacity measurement, and daily without one. It follows from the record, so is not stored.
    """

    model: str
    eol_soh: float
    mark: UseMark | None = None  # What the forecast was made from.
    eol_cycles: Band = field(default_factory=lambda: _TOO_SHORT)
    eol_days: Band = field(default_factory=lambda: _TOO_SHORT)

    def is_due(self, health: Health) -> bool:
        return health.mark is not self.mark

    def renew(self, cell: Cell, health: Health) -> None:
        """Forecast again, if that is due."""
        if not self.is_due(health):
            return
        self.mark = health.mark
        forecasts = _forecasts(cell, health, self.model, self.eol_soh)
        if forecasts is None or status.END_OF_LIFE in forecasts[0].notes:
            self.eol_cycles = _ENDED if forecasts else _TOO_SHORT
            self.eol_days = self.eol_cycles
            return
        own, regular = forecasts
        low, value, high = regular.eol_cycles
        method = None if low is None else regular.model
        self.eol_cycles = Band(low, value, high, method, "; ".join(own.notes) or None)
        low, value, high = own.eol_days
        self.eol_days = Band(low, value, high)

    def band(self, health: Health) -> Band:
        """The remaining life in equivalent full cycles."""
        return self.eol_cycles.less(health.cycles)

    def in_days(self, health: Health) -> Band:
        return self.eol_days.less(health.clock_s / DAY_S)


def forecast_health(cell: Cell, health: Health, model: str, eol_soh: float) -> LifeForecast | None:
    """The forecast by cycles from a pack's record, or None while that is too short."""
    forecasts = _forecasts(cell, health, model, eol_soh)
    return forecasts[1] if forecasts else None


def _forecasts(cell: Cell, health: Health, model: str, eol_soh: float) -> tuple[LifeForecast, LifeForecast] | None:
    """At the pack's own pace, which gives the days left; and in regular use, which gives the cycles.

    A pack that is seldom used dies of old age after few cycles. That count would make a sound pack look worn out.
    """
    if not health.records:
        return None
    kind = CellKind(cell.profile.chemistry, cell.profile.nominal_capacity_ah)
    networks = choose_networks(cell.networks, model)
    history = health.history()
    unrested = without_rest_gains(history)

    def forecast(plan: Plan | None = None) -> LifeForecast | None:
        found = forecast_life(networks, history, kind, eol_soh, plan)
        if found is None or unrested is None or status.END_OF_LIFE in found.notes:
            return found
        return spanning(found, forecast_life(networks, unrested, kind, eol_soh, plan) or found)

    own = forecast()
    if own is None:
        return None
    if own.cycles_per_day >= tuning.REGULAR_CYCLES_PER_DAY:
        return own, own
    return own, forecast(Plan(np.zeros(1), True, {PACE: np.array([tuning.REGULAR_CYCLES_PER_DAY])})) or own
