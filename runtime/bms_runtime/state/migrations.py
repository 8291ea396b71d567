"""The chain of migrations of the stored state: one function from each released version to the next.

Each works on plain JSON and imports nothing of today's code, so it never needs to change. Every field of the old
version is moved by name. One that is missing or left over is an error, here or when the result meets the schema.
"""

from typing import Any

from bms_runtime.util.storage import Document, Migration

_ECM_1 = "c_rate fast_c_rate slow_c_rate diffusion_c_rate hysteresis"
_LOAD_1 = "mean_c_rate peak_c_rate temperature_c"
_BLOCK_1 = "span_s pause_s charge drawn voltage_v temperature_c c_rate fast_c_rate slow_c_rate diffusion_c_rate"
_EKF_1 = (
    "soc offset_c_rate standby_c_rate log_capacity log_resistance log_diffusion tilt_v "
    "rest_error load_error network_error"
)
_RECORD_1 = (
    "cycles soh resistance_ohm temperature_c discharge_c_rate charge_c_rate efficiency relaxation_drop_v clock_s"
)
_SPAN_1 = f"length_s voltage_v {_ECM_1} c_rate_squared swing_squared swing_by_voltage swing_by_fast"
_WORK_SUMS = "load_c_rate seen charge span_s paused_s idle_s idle_charge counted_s light_s"
_LATEST_S_1 = 1e11
# Version 1 kept resistance as a ratio to the profile's. These are those that it gave a cell known by its chemistry.
BORROWED_PULSE_V_PER_C_1 = {"nmc": 0.041695, "nca": 0.0517625, "lco": 0.1316905, "lfp": 0.0768719}


def _take(old: Document, names: str = "", **renamed: str) -> Document:
    """Move fields out of `old`: `names` as they are, and the others under the new names that are given for them."""
    return {name: old.pop(name) for name in names.split()} | {new: old.pop(name) for new, name in renamed.items()}


def _renamed(old: Document, **renamed: str) -> Document:
    """All of `old`, with these fields under new names."""
    moved = _take(old, **renamed)
    _check_empty({name: old[name] for name in moved if name in old})
    return moved | old


def _named(values: list[Any] | None, names: str) -> Document | None:
    """A record that was stored by position."""
    if values is not None and (not isinstance(values, list) or len(values) != len(names.split())):
        raise ValueError(f"expected the values {names}")
    return None if values is None else dict(zip(names.split(), values, strict=True))


def _check_empty(*parts: Document) -> None:
    for part in parts:
        if part:
            raise ValueError(f"it has the unknown field '{min(part)}'")


def _from_1(old: Document) -> Document:
    """Version 1 was a dump of the working classes, partly by position."""
    tracker = old.pop("tracker")
    gate = tracker.pop("gate")
    ekf = tracker.pop("charge")
    idle = tracker.pop("idle")
    health = tracker.pop("health")
    rls = health.pop("anticipation")
    trace = tracker.pop("trace")
    learned: Document = {
        **_take(health, "cycles", age_s="clock_s"),
        "ekf": {"names": _EKF_1.split(), **_take(ekf, "mean covariance")},
        "pulse_v_per_c": None,
        "cell": None,
        "usual_idle": _renamed(idle.pop("usual"), reading_c_rate="reading_c"),
        "rival_idle": _renamed(idle.pop("rival"), reading_c_rate="reading_c"),
        **_take(gate, "sign_agreement"),
        # Only the daemon knew the cells, and kept this itself.
        "cell_spread": {"below_v": 0.0, "above_v": 0.0, "apart_v": None, "own_mean": False},
        "cells": None,
        "soh": _take(health, "variance step_sigma", value="soh"),
        "pooled_soh": None,
        "usual_load": _named(health.pop("usual"), _LOAD_1),
        "health_record": [_named(record, _RECORD_1) for record in health.pop("records")],
        "qv_curves": [_named(curve, "cycles first drawn") for curve in health.pop("curves")],
        "capacity_rls": {
            "names": ["fade", "above_median", "voltage", "idle_time", "temperature"],
            **_take(rls, "covariance", mean="weights"),
        },
        "discharges": [_past_discharge_1(one) for one in trace.pop("passes")],
    }
    # Version 1 measured each discharge by itself.
    learned["measured_cycles"] = learned["health_record"][-1]["cycles"] if learned["health_record"] else None
    _mend_wild_time_1(learned, gate)
    learned |= _ageing_1(learned)
    under_way: Document = {
        "signals": _signals_1(tracker, gate, old.pop("rejected")),
        "counting": {
            "ecm_state": _named(ekf.pop("lags"), _ECM_1),
            **_take(ekf, "since_start_s pending_s pending_charge step_s misfit", weak_cell="suspect"),
        },
        "steady_readings": _renamed(idle, total="sum_c", total_of_squares="sum_c2"),
        "soc": _soc_1(tracker, old.pop("soc"), ekf.pop("network_leads")),
        "learning": None,
        "cycle": {
            "discharge": _discharge_1(tracker.pop("discharge")),
            **_take(tracker, "charging"),
            "first": _named(tracker.pop("first_soh"), "soh sigma"),
        },
        "capacity_prediction": {
            "last": _named(rls.pop("last"), "voltage_v c_rate idle_s temperature_c"),
            **_take(rls, "change", regressors="signs"),
        },
        "logging": {
            **_take(trace, "over drawn deepest loaded_at_s unloaded_s soc voltage_v"),
            "block": _take(trace, "span_s pause_s lowest", from_drawn="closed_at"),
            "level": _take(trace, "held_s changes", c_rate="level_c"),
        },
        "countdown": _renamed(old.pop("eod"), unplanned_c_rate="unplanned_c", pace_c_rate="pace_c"),
        "power": {"curve": None, "charge": None, "shares": None},  # The next sample works these out.
        "work": dict.fromkeys(_WORK_SUMS.split(), 0) | {"broken": False, "recharged": False},
        "block": None,
        "alarms": _no_alarms(),
    }
    countdown = under_way["countdown"]
    countdown["forecast"] = _named(countdown["forecast"], "low value high method note")
    countdown |= {"pause_ratio": 1, "at_working_pace": False, "reserve_soc": 0}
    kept = _take(old, "format_version pack")
    _check_empty(old, tracker, gate, ekf, health, rls, trace)
    return kept | {"basis": None, "learned": learned, "under_way": under_way}


def _no_alarms() -> Document:
    """Version 1 kept none over a restart."""
    unread = {"low": None, "high": None, "expected": 0, "missing": 0, "usual_missing": 0, "runs": 0}
    thermal = {"usual_c": None, "last_c": None, "unread_s": 0, "recent_v": None, "rising": 0, "collapsed": 0}
    return {
        "sensors": dict.fromkeys(("mean_v", "cells_v", "current_a", "probes_c"), unread) | {"thermal": thermal},
        "flags": {"standing": []},
        "debounce": {"raised": 0, "changing_s": {}},
        **{"present": 0, "time_s": None, "dt_s": 0, "waking_s": 15.0},
    }


def _mend_wild_time_1(learned: Document, clock: Document) -> None:
    """Version 1 took any timestamp, and one wild one left its clocks too large to advance."""
    if learned["age_s"] > _LATEST_S_1:
        for record in learned["health_record"]:
            if (record["clock_s"] or 0) > _LATEST_S_1:
                record["clock_s"] = None
        learned["age_s"] = max((record["clock_s"] or 0 for record in learned["health_record"]), default=0)
    if abs(clock["time_s"] or 0) > _LATEST_S_1:
        clock["time_s"] = None


def _ageing_1(learned: Document) -> Document:
    """Version 1 kept no conditions over time, and only the latest variance of SoH, which stands in for the others."""
    age_s = learned["age_s"]
    unknown = dict.fromkeys(["depth", "mean_temperature_c", "mean_soc"])
    sigma = abs(learned["soh"]["variance"]) ** 0.5
    records = [record | unknown | {"soh_sigma": sigma} for record in learned["health_record"]]
    mark = {"clock_s": age_s, "cycles": learned["cycles"], "temperature_c": None, "soc": None}
    sums = dict.fromkeys(["span_s", "soc_by_s", "probed_s", "temperature_by_s"], 0.0)
    exposure = {"until_s": age_s, "due_s": age_s, **sums}
    return {"health_record": records, "exposure": exposure, "use_mark": mark if records else None}


def _past_discharge_1(old: Document) -> Document:
    rows = [_named(row, _BLOCK_1) or {} for row in old.pop("blocks")]
    outline_v, outline_drop_v = old.pop("outline")
    return {
        **_renamed(old, start_temperature_c="start_c", mean_c_rate="mean_c"),
        "blocks": {name: [row[name] for row in rows] for name in _BLOCK_1.split()},
        "end": _named(old["end"], _BLOCK_1),
        "outline_v": outline_v,
        "outline_drop_v": outline_drop_v,
    }


def _signals_1(tracker: Document, gate: Document, rejected: int) -> Document:
    rates = {"mean_c_rate": "mean_c", "peak_c_rate": "peak_c", "recent_c_rate": "lately_c", "swing_c_rate": "swing_c"}
    load = _renamed(tracker.pop("usage"), **rates)
    load["small"] = _renamed(load["small"], mean_c_rate="mean_c", noise_c_rate="noise_c")
    # The checks for sensor faults were the daemon's, which began them afresh at every start.
    stuck = {
        "voltage_v": None,
        "resolution_v": None,
        "start_soc": None,
        "c_rate": 0,
        "time_s": 0,
        "moved": 0,
        "steps": 0,
    }
    drain = {"idle_s": None, "charged_last": False, "highest_v": 0, "smooth_v": 0, "soc_sigma": 0}
    screening = {"wild": {"held": 0}, "stuck": stuck, "was_stuck": False, "drain": drain, "rejected": rejected}
    return {
        "clock": _take(gate, "time_s behind behind_s new_log interrupted") | {"usual_step_s": 120.0, "leap_s": None},
        "screening": screening | {"repeated": 0} | _take(gate, "held_spike"),
        "load": load,
        **_take(tracker, "elapsed_s temperature_c"),
        **_take(gate, "voltage_v", c_rate="rate_c"),
    }


def _soc_1(tracker: Document, live: Document, network_leads: bool) -> Document:
    reader = live["reader"]
    spans = _renamed(reader["spans"], ecm_state="lags", smooth_fast_c_rate="smooth_fast_c")
    spans["ecm_state"] = _named(spans["ecm_state"], _ECM_1)
    spans["sums"] = _named(spans["sums"], _SPAN_1)
    tokens = reader["tokens"]
    for name, means in zip(("short", "medium", "long"), tokens.pop("averages"), strict=True):
        tokens[name] = _named(means, "weight corrected_soc series_soc scaled_soc unloaded_v c_rate heat")
    tokens["last"] = _named(tokens["last"], "voltage_v c_rate drop_v moved_soc")
    reader["spans"] = spans
    return {
        **_take(tracker, "initial_soc", full_to_full="offset", at_full="topped_up"),
        **_take(live, "shifts"),
        "fusion": _renamed(live, extra_sigma="doubt", after_full="topped_up")
        | {"network_leads": network_leads, "searching": False, "advice_soc": 0.0, "advice_sigma": None},
        "learner_leads": False,
        "unshown_soc": 0.0,
        "count_check": {"excess_v": 0.0, "error_soc": 0.0, "sigma": 0.0},
        "bms_drift": {"beyond_band": 0.0},
        "residuals": [_named(one, "elapsed_s voltage_v c_rate error_v") for one in tracker.pop("recent")],
    }


def _discharge_1(old: Document) -> Document:
    new = _renamed(old, read_early="glimpsed")
    for name in ("deepest", "cutoff"):
        if new[name] is not None:
            point = _renamed(new[name], load="duty", ecm_state="lags")
            new[name] = point | {
                "load": _named(point["load"], _LOAD_1),
                "ecm_state": _named(point["ecm_state"], _ECM_1),
            }
    return new


MIGRATIONS: dict[int, Migration] = {1: _from_1}
