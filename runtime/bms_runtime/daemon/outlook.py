"""What a pack can still give or take, from the estimator's circuit. Everything here is the weakest cell's."""

import math

import numpy as np

from bms_runtime.arrays import BAND_SIGMAS, first_crossing
from bms_runtime.cell import Cell
from bms_runtime.circuit import Lags
from bms_runtime.daemon.measurement import Measurement
from bms_runtime.daemon.ratings import Ratings
from bms_runtime.estimate import Estimate
from bms_runtime.tracking.kalman import CAPACITY, RESISTANCE
from bms_runtime.tracking.tracker import Tracker
from bms_runtime.tracking.usage import REST_C

FIELDS = (
    *("usable_ah", "usable_lo_ah", "usable_hi_ah", "energy_wh", "energy_lo_wh", "energy_hi_wh"),
    *("time_to_full_s", "max_charge_a", "max_discharge_a"),
)
PULSE_S = 10.0
_STANDARD_C = 0.2
_FULL_TAPER_C = 0.05
_CIRCUIT_DOUBT = 0.15  # Of a pulse's voltage step, beyond the filter's doubt of the resistance.
_SHARES = np.linspace(0, 1, 48)
_SIGMAS = BAND_SIGMAS * np.array([-1, 0, 1])


def outlook(
    cell: Cell, tracker: Tracker, estimate: Estimate, measured: Measurement, ratings: Ratings
) -> dict[str, float | None]:
    if estimate.soc is None or estimate.soc_lo is None or estimate.soc_hi is None:
        return dict.fromkeys(FIELDS)
    soc = np.array([estimate.soc_lo, estimate.soc, estimate.soc_hi])
    (low_ah, usable_ah, high_ah), (low_wh, energy_wh, high_wh) = _usable(cell, tracker, estimate, soc)
    values = (
        *(usable_ah, low_ah, high_ah, energy_wh, low_wh, high_wh),
        _time_to_full_s(cell, tracker, measured),
        _safe_current_a(cell, tracker, measured, ratings, estimate.soc_hi, 1),
        _safe_current_a(cell, tracker, measured, ratings, estimate.soc_lo, -1),
    )
    return dict(zip(FIELDS, values, strict=True))


def expected_load_c(tracker: Tracker) -> tuple[float, float]:
    """The mean and the peak: of this discharge, or else of the usual one, or else a standard one."""
    usage, usual = tracker.usage, tracker.health.usual
    if usage.mode == "discharge" and usage.settled:
        return usage.mean_c, usage.peak_c
    return (usual.mean_c, usual.peak_c) if usual else (_STANDARD_C, _STANDARD_C)


def _usable(cell: Cell, tracker: Tracker, estimate: Estimate, soc: np.ndarray) -> tuple[list[float], list[float]]:
    profile, state = cell.profile, tracker.charge
    capacity, (mean_c, peak_c) = state.capacity(profile), expected_load_c(tracker)
    falling = soc[1] - _SHARES * (soc[1] + 0.1)
    times_s = [estimate.eod_lo_s, estimate.eod_s, estimate.eod_hi_s]
    if None not in times_s and tracker.usage.running and not tracker.trace.pauses:
        charge = np.array(times_s) * mean_c / 3600
    else:
        peak_v = state.voltage_v(profile, falling, Lags.under(mean_c, peak_c), tracker.cell_c)
        end_soc = max(first_crossing(falling, peak_v, profile.cutoff_v) or 0.0, 0.0)
        left = max(soc[1] - end_soc, 0.0)
        doubt = math.hypot(left * state.sigma(CAPACITY), 0.01 + 0.3 * end_soc)
        charge = (left + np.sign(_SIGMAS) * np.hypot(soc - soc[1], doubt * _SIGMAS)).clip(0) * capacity
    cell_v = np.maximum(state.voltage_v(profile, falling, Lags.under(mean_c, mean_c), tracker.cell_c), profile.cutoff_v)
    mean_v = np.interp(charge, (soc[1] - falling) * capacity, np.cumsum(cell_v) / np.arange(1, len(cell_v) + 1))
    charge_ah = charge * profile.nominal_capacity_ah * cell.parallel
    return charge_ah.tolist(), (charge_ah * mean_v * cell.series).tolist()


def _time_to_full_s(cell: Cell, tracker: Tracker, measured: Measurement) -> float | None:
    """At the present current until the highest cell is at its full voltage, and then tapering."""
    profile, state, rate_c = cell.profile, tracker.charge, tracker.charge.lags.fast_c
    if tracker.usage.mode != "charge" or rate_c <= REST_C:
        return None
    soc = state.soc(profile)
    rising, rates_c = soc + _SHARES * (1 - soc), np.geomspace(min(_FULL_TAPER_C, rate_c), rate_c, 12)[:, None]
    cell_v = state.voltage_v(profile, rising, Lags(rates_c, rates_c, rates_c, rates_c, 1.0), tracker.cell_c)
    allowed_c = (rates_c * (cell_v + measured.high_cell_v - measured.low_cell_v <= profile.full_v)).max(axis=0)[1:]
    return float((np.diff(rising)[allowed_c > 0] / allowed_c[allowed_c > 0]).sum() * state.capacity(profile) * 3600)


def _safe_current_a(
    cell: Cell, tracker: Tracker, measured: Measurement, ratings: Ratings, soc: float, direction: int
) -> float:
    """`soc` is the end of the band that lies nearer to the limit."""
    profile, state, charging = cell.profile, tracker.charge, direction > 0
    low_c, high_c = ratings.temperature_range_c(charging)
    if not all(low_c <= temperature_c <= high_c for temperature_c in measured.temperatures_c):
        return 0.0
    currents_a = _SHARES * (ratings.max_charge_a if charging else ratings.max_discharge_a)
    rates_c = direction * currents_a / (profile.nominal_capacity_ah * cell.parallel)
    after = soc + rates_c * PULSE_S / 3600 / state.capacity(profile)
    step_v = state.voltage_v(profile, after, state.lags.after(rates_c, PULSE_S), tracker.cell_c)
    step_v -= state.voltage_v(profile, soc, state.lags, tracker.cell_c)
    # A step towards the limit is taken as larger than the circuit says, and a recovery as smaller.
    doubt = (1 + _CIRCUIT_DOUBT) * math.exp(BAND_SIGMAS * state.sigma(RESISTANCE))
    towards_v = direction * step_v * np.where(direction * step_v > 0, doubt, 1 / doubt)
    top_v = min(ratings.max_cell_v, max(profile.full_v, measured.high_cell_v))
    room_v = top_v - measured.high_cell_v if charging else measured.low_cell_v - ratings.min_cell_v
    crossing_a = first_crossing(currents_a, room_v - towards_v, 0.0)
    return float(currents_a[-1]) if crossing_a is None else crossing_a
