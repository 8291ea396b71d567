"""Answers that are worked out on request: the curves of the dashboard, and whether a mission will finish."""

import math
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from bms_bridge import InputError
from bms_bridge.settings import Finite, Positive, Settings
from bms_runtime.cell import Cell
from bms_runtime.daemon.outlook import expected_load_c
from bms_runtime.estimate import Band
from bms_runtime.features.eod.roll import roll_forward
from bms_runtime.live.eod import forecast_end
from bms_runtime.load import LoadPlan
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.work import alone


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


def judge_mission(cell: Cell, tracker: Tracker | None, mission: Mission, status: str) -> dict[str, Any]:
    """The margin is how long the mission's mean load could go on after its end; or, if negative, how early it stops."""
    band, verdict = Band(note=status), "unknown"
    if tracker and tracker.gate.time_s is not None:
        time_s, load = np.array([*mission.time_s, mission.end_s]), np.array(mission.current_a or mission.power_w)
        mean = load.clip(max=0) @ np.diff(time_s) / mission.end_s or load.min()
        kind = "current_a" if mission.current_a else "power_w"
        plan = LoadPlan(tracker.gate.time_s + time_s, **{kind: np.append(load, mean)})
        ahead = roll_forward(cell.profile, tracker, plan, cell.series, cell.parallel)
        assert ahead
        band = alone(forecast_end(cell, ahead)).band
        lasts = sum(end_s is None or end_s >= mission.end_s for end_s in band.quantiles)
        verdict = ("no", "unlikely", "likely", "yes")[lasts]
    low, value, high = (None if end_s is None else end_s - mission.end_s for end_s in band.quantiles)
    return {
        "finishes": verdict,
        "duration_s": mission.end_s,
        **{"margin_s": value, "margin_lo_s": low, "margin_hi_s": high},
        **{"eod_s": band.value, "eod_lo_s": band.low, "eod_hi_s": band.high, "eod_method": band.method},
        "status": band.note or "ok",
    }


def voltage_curve(cell: Cell, tracker: Tracker) -> dict[str, Any] | None:
    """The circuit's curve at the load's peaks, stretched in time to end at each quantile of EoD."""
    ahead, mean_c = roll_forward(cell.profile, tracker, None), expected_load_c(tracker)[0]
    current_a = -mean_c * cell.profile.nominal_capacity_ah * cell.parallel
    if ahead is None and tracker.gate.time_s is not None:
        plan = LoadPlan([tracker.gate.time_s], current_a=[current_a])
        ahead = roll_forward(cell.profile, tracker, plan, cell.series, cell.parallel)
    if ahead is None or ahead.end_charge <= 0 or (tracker.discharge.cutoff and not ahead.load.planned):
        return None
    shares, band = np.linspace(0, 1, 61), alone(forecast_end(cell, ahead)).band
    cell_v = np.interp(shares * ahead.end_charge, ahead.load.charge, ahead.voltage_v.mean(axis=0))
    cell_v[-1] = cell.profile.cutoff_v  # The courses meet it at different peaks, so their mean stays above.
    ends_s = dict(zip(("time_lo_s", "time_s", "time_hi_s"), band.quantiles, strict=True))
    return {
        "load": "assumed" if ahead.load.planned else "recent",
        "current_a": current_a,
        "cutoff_v": cell.profile.cutoff_v * cell.series,
        "voltage_v": (cell_v * cell.series).tolist(),
        **{name: (shares * (math.nan if end_s is None else end_s)).tolist() for name, end_s in ends_s.items()},
    }
