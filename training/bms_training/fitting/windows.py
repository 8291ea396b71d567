"""Judging a profile with no true SoC: by the voltage that it predicts over windows of a log, from their current."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms_runtime.cell.cell import Cell
from bms_runtime.cell.ecm import ROOM_C
from bms_runtime.soc.learning.tuning import LONG_GAP_S
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.estimators import estimator_for

# A depth is the range of the counted charge, as a share of the nominal capacity.
LEAST_DEPTH = 0.08
_MOST_DEPTH = 0.4
_LONGEST_S = 43_200.0  # Over longer, a sensor's offset would rule the count.
_LEAST_ROWS = 20
_SHOWN_SHARE = 0.25
_UNKNOWN_ERROR_V = 1.0


@dataclass(frozen=True)
class Window:
    """Of one cell. `counted_s` is each row's step, and 0 where that is a gap."""

    log: Path
    run: Run
    counted_s: Array

    @property
    def charge_ah(self) -> Array:
        return np.cumsum(self.run.current_a * self.counted_s) / 3600

    @property
    def shown_rows(self) -> int:
        """How many an estimator sees before it must predict the rest: those of the first quarter of the depth."""
        depth_ah = _depth(self.charge_ah)
        return min(int(np.searchsorted(depth_ah, _SHOWN_SHARE * depth_ah[-1])) + 1, len(depth_ah) - 1)


def cut_windows(log: Path, run: Run, after_gap: Array, nominal_capacity_ah: float) -> list[Window]:
    """They reach over short gaps, as at traffic lights, but over none that could hide a trip or a charge."""
    dt_s = np.diff(run.time_s, prepend=run.time_s[:1])
    counted_s = np.where(after_gap, 0.0, dt_s)
    charge = np.cumsum(run.current_a * counted_s) / 3600 / nominal_capacity_ah
    breaks = np.flatnonzero(after_gap & ((dt_s > LONG_GAP_S) | (dt_s < 0)))
    windows = []
    start = 0
    for end in (*breaks.tolist(), len(dt_s)):
        while start < end:
            stop = start + int(np.searchsorted(run.time_s[start:end], run.time_s[start] + _LONGEST_S, "right"))
            depth = _depth(charge[start:stop])
            count = int(np.searchsorted(depth, _MOST_DEPTH))
            if count >= _LEAST_ROWS and depth[count - 1] >= LEAST_DEPTH:
                rows = slice(start, start + count)
                windows.append(Window(log, run.take(rows), np.r_[0.0, counted_s[rows][1:]]))
            start += count
    return windows


def predicted_v(cell: Cell, window: Window) -> Array:
    """A new estimator joins the window, and its circuit then runs on by counting alone. NaN where it knows no SoC."""
    run = window.run
    shown = window.shown_rows
    estimator = estimator_for(cell)
    soc = [estimator.step(sample).soc for sample in run.take(slice(shown)).samples()][-1]
    voltage_v = np.full(len(run.time_s), np.nan)
    if soc is None:
        return voltage_v
    profile = estimator.cell.profile
    learner = estimator.pipeline.soc.learner
    state = estimator.pipeline.soc.ekf.ecm_state
    c_rate = run.current_a / profile.nominal_capacity_ah - learner.offset_c_rate
    temperature_c = np.nan_to_num(run.temperature_c, nan=ROOM_C)
    for row in range(shown, len(voltage_v)):
        counted_s = window.counted_s.item(row)
        idle_s = run.time_s.item(row) - run.time_s.item(row - 1) - counted_s
        state = state.after(0.0, idle_s).after(c_rate.item(row), counted_s)
        soc += c_rate.item(row) * counted_s / 3600 / learner.capacity
        voltage_v[row] = profile.circuit.voltage_v(soc, state, temperature_c.item(row))
    return voltage_v


def error_v(window: Window, voltage_v: Array) -> float:
    """The median by charge moved, so that neither long rests nor the few rows at a knee rule it."""
    rows = slice(window.shown_rows, None)
    errors_v = np.nan_to_num(np.abs(voltage_v - window.run.voltage_v)[rows], nan=_UNKNOWN_ERROR_V)
    order = np.argsort(errors_v)
    moved = np.cumsum(np.abs(window.run.current_a * window.counted_s)[rows][order])
    return float(errors_v[order][np.searchsorted(moved, moved[-1] / 2)])


def _depth(charge: Array) -> Array:
    """Up to each row."""
    return np.maximum.accumulate(charge) - np.minimum.accumulate(charge)
