"""The points of a log at which the cell was full or empty, and the charge counted between them."""

from dataclasses import dataclass, replace

import numpy as np

from bms_runtime.cell.profile import CellProfile
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run

_TAPER_C_RATE, _LIGHT_C_RATE, _CHARGING_C_RATE = 0.12, 0.1, 0.012  # Many chargers stop at C/10.
_HELD_V, _LOWEST_LIMIT_V = 0.03, 0.15
_OPENING_S = 300.0
_LEFT_FULL = 0.05  # Of the capacity: a charge after less than this is a top-up of the last one.
_LONGEST_COUNT_S = 3 * 86_400.0


@dataclass(frozen=True)
class Counted:
    """`drawn_ah` is the charge drawn since full; NaN where no full point is near enough to count from."""

    run: Run
    full_rows: list[int]
    drawn_ah: Array


def _tapering(run: Run, profile: CellProfile) -> Array:
    """A small charging current that has lasted a minute, which braking does not."""
    c_rate = run.current_a / profile.nominal_capacity_ah
    idle_since_s = np.maximum.accumulate(np.where(c_rate > _CHARGING_C_RATE, run.time_s[0], run.time_s))
    return (c_rate > _CHARGING_C_RATE) & (c_rate < _TAPER_C_RATE) & (run.time_s - idle_since_s >= 60)


def charge_limit_v(runs: list[Run], profile: CellProfile) -> float:
    """The voltage that the user's charger holds, or the chemistry's usual one where the logs do not show it."""
    held_v = max(run.voltage_v[_tapering(run, profile)].max(initial=0.0) for run in runs)
    idle = [np.abs(run.current_a) < _CHARGING_C_RATE * profile.nominal_capacity_ah for run in runs]
    rested_v = max(run.voltage_v[rows].max(initial=0.0) for run, rows in zip(runs, idle, strict=True))
    shown = held_v > max(profile.full_v - _LOWEST_LIMIT_V, rested_v - _HELD_V)
    return round(float(held_v if shown else max(profile.full_v, rested_v)), 2)


def count_from_full(run: Run, profile: CellProfile) -> Counted:
    """From full to full the charge adds up to nothing, so what the sensor has left over is spread over that time."""
    rows, charge_ah, time_s = _full_rows(run, profile), run.charge_ah(), run.time_s
    if not rows:
        return Counted(run, rows, np.full(len(time_s), np.nan))
    drift_ah = np.interp(time_s, time_s[rows], charge_ah[rows])
    after = np.searchsorted(time_s[rows], time_s).clip(0, len(rows) - 1)
    nearest_s = np.minimum(
        np.abs(time_s - time_s[rows][after]), np.abs(time_s - time_s[rows][np.maximum(after - 1, 0)])
    )
    return Counted(run, rows, np.where(nearest_s < _LONGEST_COUNT_S, drift_ah - charge_ah, np.nan))


def _unloaded_start_v(run: Run, profile: CellProfile) -> float:
    """The first voltage, less the drop that the steps of current in the first minutes account for."""
    opening = run.take(run.time_s < run.time_s[0] + _OPENING_S)
    step_a, step_v = np.diff(opening.current_a), np.diff(opening.voltage_v)
    shown = step_a @ step_a > profile.nominal_capacity_ah**2
    return float(run.voltage_v[0] - (step_a @ step_v / (step_a @ step_a) * run.current_a[0] if shown else 0.0))


def _full_rows(run: Run, profile: CellProfile) -> list[int]:
    charge = run.charge_ah() / profile.nominal_capacity_ah
    full = _tapering(run, profile) & (run.voltage_v > profile.full_v - _HELD_V)
    # A log may begin just after a charge. LFP sags far from its limit, but no other charge of it rests so high.
    rested_v = profile.traits.rested_full_v or profile.full_v - 0.04
    first_c_rate = run.current_a[0] / profile.nominal_capacity_ah
    if first_c_rate > -_LIGHT_C_RATE:
        full[0] = first_c_rate < _CHARGING_C_RATE and run.voltage_v[0] > rested_v
    else:
        full[0] = _unloaded_start_v(run, profile) > rested_v
    rows: list[int] = []
    checked, lowest = 0, np.inf
    for row in np.flatnonzero(full).tolist():
        lowest, checked = min(lowest, charge[checked : row + 1].min()), row
        if not rows or lowest < charge[rows[-1]] - _LEFT_FULL:
            rows.append(row)
        elif charge[row] > charge[rows[-1]]:
            rows[-1] = row
        if rows[-1] == row:
            lowest = np.inf
    return rows


def full_discharges(counted: Counted, empty_v: float) -> list[Run]:
    """Each from a full point to its deepest one, if it fell to `empty_v` on the way. `soc` holds the Ah drawn."""
    found, run = [], replace(counted.run, soc=counted.drawn_ah)
    for start, stop in zip(counted.full_rows, [*counted.full_rows[1:], None], strict=False):
        part = run.take(slice(start, stop))
        part = part.take(slice(int(np.nanargmax(part.soc)) + 1))
        last_tenth = part.soc > 0.9 * part.soc[-1]
        if np.isfinite(part.soc).all() and last_tenth.any() and part.voltage_v[last_tenth].min() <= empty_v:
            found.append(part)
    return found
