"""Whether a pack will finish a planned mission."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from bms_bridge import InputError
from bms_bridge.settings import Finite, Positive, Settings
from bms_runtime.cell.cell import Cell
from bms_runtime.eod.forecast_state import ForecastState
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.plan import LoadPlan
from bms_runtime.eod.simulate import simulate
from bms_runtime.estimate import Band


class Mission(Settings):
    """Times are seconds from now. Each value holds until the next time, and the last until `duration_s`."""

    time_s: Annotated[list[Annotated[float, Meta(ge=0, lt=1e9)]], Meta(min_length=1)]
    current_a: list[Finite] | None = None
    power_w: list[Finite] | None = None
    duration_s: Positive | None = None

    def __post_init__(self) -> None:
        LoadPlan(self.time_s, current_a=self.current_a, power_w=self.power_w)
        if self.time_s[0] != 0:
            raise InputError("A mission's times count from now, so the first must be 0")
        if not self.end_s > 0 or self.end_s < self.time_s[-1]:
            raise InputError("A mission needs an end: a last time after 0, or a duration_s from the last time on")

    @property
    def end_s(self) -> float:
        return self.duration_s or self.time_s[-1]

    def plan(self, now_s: float) -> LoadPlan:
        """The mission from that time, followed by its mean load."""
        time_s = np.array([*self.time_s, self.end_s])
        load = np.array(self.current_a or self.power_w)
        mean = load.clip(max=0) @ np.diff(time_s) / self.end_s or load.min()
        return LoadPlan(now_s + time_s, **{"current_a" if self.current_a else "power_w": np.append(load, mean)})


def judge_mission(cell: Cell, start: ForecastState | None, mission: Mission, status: str) -> dict[str, Any]:
    """The margin is how long the mission's mean load could go on after its end; or, if negative, how early it stops.

    With no `start` the verdict is unknown, and `status` says why.
    """
    band = Band(note=status)
    verdict = "unknown"
    if start and (simulation := simulate(start, mission.plan(start.signals.time_s), cell.series, cell.parallel)):
        band = forecast_end(cell, simulation).band
        lasts = sum(end_s is None or end_s >= mission.end_s for end_s in band.quantiles)
        verdict = ("no", "unlikely", "likely", "yes")[lasts]
    low_s, margin_s, high_s = (None if end_s is None else end_s - mission.end_s for end_s in band.quantiles)
    return {
        "finishes": verdict,
        "duration_s": mission.end_s,
        "margin_s": margin_s,
        "margin_lo_s": low_s,
        "margin_hi_s": high_s,
        "eod_s": band.value,
        "eod_lo_s": band.low,
        "eod_hi_s": band.high,
        "eod_method": band.method,
        "status": band.note or "ok",
    }
