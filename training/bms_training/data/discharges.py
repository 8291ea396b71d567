"""Finding, with hindsight, the discharges in a log that reach a cut-off. This is the truth for EoD and SoH."""

from dataclasses import dataclass

import numpy as np

from bms_training.data.corpus import Run

_LOAD_C = 0.05
_BREAK_S = 1500.0
_RECHARGE = 0.03
_CUTOFF_TOLERANCE_V = 0.003  # Cyclers stop a hair above their limit.
_LEAST_ROWS = 8


@dataclass(frozen=True)
class TrueDischarge:
    first: int
    last: int  # The first row at or under the cut-off.
    start_s: float
    end_s: float
    charge_ah: float
    longest_pause_s: float


def find_discharges(run: Run, nominal_capacity_ah: float, cutoff_v: float) -> list[TrueDischarge]:
    dt_s = np.diff(run.time_s, prepend=run.time_s[0])
    loaded = np.flatnonzero(run.current_a < -_LOAD_C * nominal_capacity_ah)
    charge_ah = np.cumsum(run.current_a * np.where(dt_s > _BREAK_S, 0, dt_s)) / 3600
    recharged = charge_ah[loaded[1:] - 1] - charge_ah[loaded[:-1]] > _RECHARGE * nominal_capacity_ah
    found = []
    for rows in np.split(loaded, 1 + np.flatnonzero(recharged | (np.diff(run.time_s[loaded]) > _BREAK_S))):
        under = np.flatnonzero(run.voltage_v[rows] <= cutoff_v + _CUTOFF_TOLERANCE_V)
        if not len(under) or under[0] < _LEAST_ROWS:
            continue
        first, last = int(rows[0]), int(rows[under[0]])
        before_v, after_v = run.voltage_v[last - 1 : last + 1]
        overshoot_s = dt_s[last] * np.clip((cutoff_v - after_v) / max(before_v - after_v, 1e-6), 0, 1)
        drawn_ah = charge_ah[max(first - 1, 0)] - charge_ah[last] + run.current_a[last] * overshoot_s / 3600
        pause_s = np.diff(run.time_s[rows[: under[0] + 1]]).max()
        found.append(TrueDischarge(first, last, run.time_s[first], run.time_s[last] - overshoot_s, drawn_ah, pause_s))
    return found
