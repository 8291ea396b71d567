"""Cycling many simulated cells side by side, each to its own cut-off. Those that finish first rest."""

import copy
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bms_runtime.util.arrays import Array

_TAPER_END_C_RATE = 0.03
_CHARGE_STEP_S = 115.0
_CHARGE_STEPS = 110
_REST_LOG_S = 500.0


class Cells(Protocol):
    @property
    def temperature_c(self) -> float | Array: ...

    def step(self, c_rate: Array, dt_s: float) -> Array: ...


@dataclass
class Fleet:
    cells: Cells
    count: int
    time_s: list[float] = field(default_factory=list)
    _rows: list[Array] = field(default_factory=list)
    _logged: list[bool] = field(default_factory=list)

    def rest(self, duration_s: float, steps: int) -> None:
        for _ in range(steps):
            self._step(np.zeros(self.count), duration_s / steps)

    def discharge(self, load_c_rate: Array, dt_s: float, cutoff_v: Array, power_at_v: Array, most: Array) -> Array:
        """Return the number of steps to each cell's cut-off, or 0 if it stopped first, having drawn `most`.

        `load_c_rate` has a row per step. A cell with a finite `power_at_v` draws the power that its load has there.
        """
        active = np.ones(self.count, bool)
        steps = np.zeros(self.count, int)
        drawn = np.zeros(self.count)
        for step, wanted_c_rate in enumerate(load_c_rate, 1):
            scale = np.where(np.isfinite(power_at_v), power_at_v / np.maximum(self._rows[-1][0], cutoff_v), 1.0)
            c_rate = np.where(drawn < 0.03, np.maximum(wanted_c_rate, 0), wanted_c_rate) * scale * active
            ended = active & (self._step(-c_rate, dt_s) <= cutoff_v)
            drawn += c_rate * dt_s / 3600
            steps[ended] = step
            active &= ~ended & (drawn < most)
            if not active.any():
                break
        return steps

    def charge(self, c_rate: Array, full_v: float, most: Array, logged: bool) -> None:
        """Constant current, then constant voltage until the current has tapered or `most` has gone in."""
        added = np.zeros(self.count)
        for _ in range(_CHARGE_STEPS):
            idle_v = copy.copy(self.cells).step(0 * c_rate, _CHARGE_STEP_S)
            for _ in range(2):
                rise_v = np.maximum(copy.copy(self.cells).step(c_rate, _CHARGE_STEP_S) - idle_v, 1e-6)
                c_rate = c_rate * ((full_v - idle_v) / rise_v).clip(0.4, 1)
            self._step(c_rate, _CHARGE_STEP_S, logged)
            added += c_rate * _CHARGE_STEP_S / 3600
            c_rate = c_rate * ((c_rate > _TAPER_END_C_RATE) & (added < most))
            if not c_rate.any():
                break

    def crossing_s(self, cell: int, row: int, level_v: float) -> float:
        """When that cell's voltage fell through the level, in the step up to that row."""
        return float(
            np.interp(level_v, [self._rows[at][0, cell] for at in (row, row - 1)], self.time_s[row : row - 2 : -1])
        )

    def logs(self) -> list[Array]:
        """Per cell, rows of time, voltage, C-rate and temperature. Long rests are logged sparsely."""
        time_s = np.array(self.time_s)
        table = np.array(self._rows)
        busy = np.pad(table[:, 1] != 0, ((3, 3), (0, 0)))
        near = np.lib.stride_tricks.sliding_window_view(busy, 7, axis=0).any(axis=-1)
        kept = (near | (np.diff(time_s // _REST_LOG_S, prepend=-1) > 0)[:, None]) & np.array(self._logged)[:, None]
        return [np.c_[time_s, table[..., cell]][kept[:, cell]] for cell in range(self.count)]

    def _step(self, c_rate: Array, dt_s: float, logged: bool = True) -> Array:
        voltage_v = self.cells.step(c_rate, dt_s)
        self.time_s.append(dt_s + (self.time_s[-1] if self.time_s else 0.0))
        self._rows.append(np.array([voltage_v, c_rate, self.cells.temperature_c]))
        self._logged.append(logged)
        return voltage_v
