"""Finding, with hindsight, the discharges in a log that reach a cut-off. This is the truth for EoD and SoH."""

from dataclasses import dataclass, replace

import numpy as np

from bms_runtime.eod.plan import LoadPlan
from bms_training.data.corpus import Run

_LOAD_C_RATE = 0.05
_BREAK_S = 1500.0
_RECHARGE = 0.03
_CUTOFF_TOLERANCE_V = 0.003  # Cyclers stop a hair above their limit.
_LEAST_ROWS = 8
# The data sets whose drives followed a power.
POWER_CONTROLLED = ("lg_18650hg2", "samsung_30t", "panasonic_18650pf", "turnigy_graphene")
_MATCHED_S, _SHORTEST_LOOP_S, _MOST_SEARCHED_S = 150, 200, 12_000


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
    loaded = np.flatnonzero(run.current_a < -_LOAD_C_RATE * nominal_capacity_ah)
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


def whole_drive(run: Run, nominal_capacity_ah: float) -> TrueDischarge:
    """Of a drive that its cut-off stopped. Averaging hides the peak that did it, so the end is the last load."""
    loaded = np.flatnonzero(run.current_a < -_LOAD_C_RATE * nominal_capacity_ah)
    first, last = int(loaded[0]), int(loaded[-1])
    pause_s = np.diff(run.time_s[loaded]).max()
    return TrueDischarge(first, last, run.time_s[first], run.time_s[last], -run.charge_ah()[last], pause_s)


def continued_plan(run: Run, found: list[TrueDischarge], as_power: bool = False) -> LoadPlan:
    """The load of the last of these discharges, and then more of the same, with no seam that gives its end away.

    The load goes on as it did after the earlier moment, in any of them, that was most like its last 150 s. A drive that
    followed a power must be given `as_power`, as its current rises when the voltage falls, and so hints at the end.
    """
    if as_power:
        run = replace(run, current_a=run.current_a * run.voltage_v)
    last = found[-1]
    seconds = []
    for one in found:
        part = run.take(slice(max(one.first - 1, 0), one.last + 1))
        edges_s = np.arange(part.time_s[-1], max(part.time_s[0], one.start_s - 1) - 1e-6, -1.0)[::-1]
        seconds.append(part.current_a[np.searchsorted(part.time_s, edges_s[1:] - 0.25)])
    past = np.concatenate(seconds)[-_MOST_SEARCHED_S:]
    loop = past
    searched = past[:-_SHORTEST_LOOP_S]
    latest = past[-_MATCHED_S:]
    if len(searched) > _MATCHED_S:
        weights = np.linspace(0.2, 1, _MATCHED_S)
        unlike = np.correlate(searched**2, weights) - 2 * np.correlate(searched, weights * latest)
        loop = past[int(unlike.argmin()) + _MATCHED_S :]
    more = np.resize(loop, max(2 * len(past), 4000))
    changes = np.flatnonzero(np.abs(np.diff(more, prepend=np.inf)) > 1e-4)
    # A row's current held up to that row, but not across a gap before the first.
    begin_s = max(run.time_s[max(last.first - 1, 0)], last.start_s - 60)
    end_s = run.time_s[last.last]
    time_s = np.r_[begin_s - 1e6, begin_s, run.time_s[last.first : last.last], end_s + changes, end_s + len(more)]
    load = np.r_[0, run.current_a[last.first : last.last + 1], more[changes], min(past.mean(), -1e-3)]
    return LoadPlan(time_s, power_w=load) if as_power else LoadPlan(time_s, current_a=load)
