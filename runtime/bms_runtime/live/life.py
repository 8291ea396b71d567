"""State of health, and the remaining life that its record implies."""

from dataclasses import dataclass, field

from bms_runtime import status
from bms_runtime.arrays import BAND_SIGMAS
from bms_runtime.cell import Cell
from bms_runtime.estimate import Band
from bms_runtime.features.history import MIN_MEASUREMENTS
from bms_runtime.life import forecast_life
from bms_runtime.tracking.health import Health, Record
from bms_runtime.tracking.tracker import Tracker

_ENDED = Band(0.0, 0.0, 0.0, "measured", status.END_OF_LIFE)


def soh_band(tracker: Tracker) -> Band:
    if tracker.health.soh is not None:
        soh, sigma, method = tracker.health.soh, tracker.health.sigma(), "discharges"
    elif tracker.first_soh is not None and not tracker.gate.reversed:
        (soh, sigma), method = tracker.first_soh, "filter"
    else:
        return Band(note=status.NO_CAPACITY)
    return Band(max(soh - BAND_SIGMAS * sigma, 0.0), soh, soh + BAND_SIGMAS * sigma, method)


@dataclass
class LiveLife:
    """The network runs once per capacity measurement. Its result follows from the record, so is not stored."""

    eol_soh: float
    latest: Record | None = None
    eol_cycles: Band = field(default_factory=lambda: Band(note=status.SHORT_HISTORY))

    def band(self, cell: Cell, health: Health) -> Band:
        if health.records and health.records[-1] is not self.latest:
            self.latest, self.eol_cycles = health.records[-1], self._forecast(cell, health)
        return self.eol_cycles.less(health.cycles)

    def _forecast(self, cell: Cell, health: Health) -> Band:
        if len(health.records) < MIN_MEASUREMENTS:
            surely_ended = health.records[-1].soh + BAND_SIGMAS * health.sigma() <= self.eol_soh
            return _ENDED if surely_ended else Band(note=status.SHORT_HISTORY)
        network = cell.networks["life"]
        forecast = forecast_life(network, health.history(), cell.profile.chemistry == "lfp", self.eol_soh)
        if forecast.reached:
            return _ENDED
        low, value, high = forecast.eol_cycles
        note = status.LIFE_NETWORK_RANGE if forecast.outside else None
        method = None if low is None else network.card.architecture
        return Band(low, value, high, method, status.BEYOND_HORIZON if high is None else note)
