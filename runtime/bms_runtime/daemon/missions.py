"""Whether a pack will finish a planned mission: with the charge that it has, and inside its limits."""

from typing import Any

from bms_runtime.cell.cell import Cell
from bms_runtime.daemon.state import State
from bms_runtime.eod.mission import Mission
from bms_runtime.eod.network import forecast_end
from bms_runtime.eod.simulate import simulate
from bms_runtime.estimate import Band
from bms_runtime.pipeline import Pipeline
from bms_runtime.power.mission_limits import Breach, Course, current_breaches, heat_breaches
from bms_runtime.power.ratings import Ratings

_VERDICTS = ("no", "unlikely", "likely", "yes")  # By how many of the three quantiles last.


def judge_mission(cell: Cell, ratings: Ratings, pipeline: Pipeline, state: State, mission: Mission) -> dict[str, Any]:
    """The margin is how long the mission's mean load could go on after its end; or, if negative, how early it stops."""
    band = Band(note=state["status"])
    start = pipeline.forecast_state(cell.profile)
    simulation = None
    if state["soc"] is not None:
        simulation = simulate(start, mission.plan(start.signals.time_s), cell.series, cell.parallel)
    if simulation:
        band = forecast_end(cell, simulation).band

    course = Course.of(cell, start.ekf, start.signals.cell_c, [*mission.time_s, mission.end_s], *mission.loads)
    breaches = current_breaches(ratings, course)
    peak_c = None
    if state["temperature_max_c"] is not None:
        peak_c, of_heat = heat_breaches(ratings, course, state["temperature_min_c"], state["temperature_max_c"])
        breaches += of_heat
    if state["alarms"] and state["max_discharge_a"] == 0:
        breaches.append(Breach("alarm", (0.0, 0.0, 0.0)))

    stops_s = [
        min((at_s for at_s in (end_s, *(one.at_s[place] for one in breaches)) if at_s is not None), default=None)
        for place, end_s in enumerate(band.quantiles)
    ]
    lasts = sum(stop_s is None or stop_s >= mission.end_s for stop_s in stops_s)
    low_s, margin_s, high_s = (None if stop_s is None else stop_s - mission.end_s for stop_s in stops_s)
    notes = [f"exceeds_{one.limit}" for one in breaches if one.limit != "alarm"]
    notes += state["alarms"] * any(one.limit == "alarm" for one in breaches)
    return {
        "finishes": _VERDICTS[lasts] if simulation or not lasts else "unknown",
        "duration_s": mission.end_s,
        "margin_s": margin_s,
        "margin_lo_s": low_s,
        "margin_hi_s": high_s,
        "eod_s": band.value,
        "eod_lo_s": band.low,
        "eod_hi_s": band.high,
        "eod_method": band.method,
        "exceeds": [one.limit for one in breaches],
        "peak_discharge_a": max(-float(course.current_a.min()), 0.0),
        "peak_temperature_c": peak_c,
        "status": "; ".join(filter(None, [*notes, band.note])) or "ok",
    }
