"""Following a plan: what it draws, and how hard it has worked the cell, at any time or charge ahead.

`draw_per_c` is the pack's current or power at 1 C, at each point of `charge`. `now_c_rates` are the cell's present
current and those of its circuit's branches, and `headroom` is the charge that would fill it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.eod.load_scenarios import TAUS_S, LoadScenarios
from bms_runtime.util.arrays import Array

_STRESS = np.array([1.0, 0.4, 0.4, 0.1])  # Roughly what the current and each branch take off the voltage.
_ROW_BITS = 40


@dataclass(frozen=True)
class Schedule:
    """`draw` is the pack's current or power, positive for a load. Each value holds until the next time."""

    time_s: Array
    draw: Array
    is_power: bool

    def mean_draws(self, edges_s: Array) -> Array:
        """The mean between each two rising times, none of them before the plan begins."""
        row = self._row(edges_s)
        amounts = np.r_[0, np.cumsum(self.draw[:-1] * np.diff(self.time_s))]
        amount = amounts[row] + self.draw[row] * (edges_s - self.time_s[row])
        return np.diff(amount) / np.maximum(np.diff(edges_s), 1e-9)

    def by_charge(
        self, now_s: float, charge: Array, headroom: float, draw_per_c: Array, now_c_rates: Array
    ) -> LoadScenarios:
        """The plan from now on, as the one scenario."""
        wanted = np.cumsum(np.diff(charge, prepend=0) * draw_per_c * 3600)
        first, start_s, drawn = self._drawn(now_s, wanted[-1], headroom * draw_per_c[0] * 3600)
        row = np.maximum(np.searchsorted(np.maximum.accumulate(drawn), wanted) - 1, 0)
        draw = self.draw[first + row]
        reached = draw > 0
        time_s = start_s[row] + (wanted - drawn[row]) / np.where(reached, draw, np.inf)
        draws = self._draws(first + row, now_s + time_s)
        # Of the rows that end on the way to each point, the hardest stands for it if that is harder still.
        hardest = np.maximum.reduceat(self._hardness[first : first + row[-1] + 1], row)[:-1] & (2**_ROW_BITS - 1)
        hardest = np.r_[first, hardest]
        after = np.minimum(hardest - first + 1, len(start_s) - 1)
        peaks = self._draws(hardest, np.maximum(now_s + start_s[after], self.time_s[hardest]))
        peaked = (np.diff(row, prepend=row[0]) > 0) & (_STRESS @ peaks > 1.02 * reached * (_STRESS @ draws))
        peak_charge = np.interp(drawn[after], wanted, charge).clip(charge - 0.99 * charge[1], charge)
        reached |= peaked
        reached[0] = True
        time_s = np.where(peaked, start_s[after], time_s)
        c_rates = self._c_rates(np.where(peaked, peaks, draws), now_s, time_s, draw_per_c, now_c_rates)
        # Past a plan's end its last load stands in, so that a mission's margin is judged under its own load.
        c_rates = c_rates[:, np.minimum(np.arange(len(charge)), reached.sum() - 1)]
        time_s = np.where(reached, time_s, np.inf)
        return LoadScenarios(np.where(peaked, peak_charge, charge), time_s[None], c_rates[:, None], planned=True)

    def by_time(
        self, now_s: float, ahead_s: Array, charge: Array, headroom: float, draw_per_c: Array, now_c_rates: Array
    ) -> tuple[Array, Array]:
        """The charge drawn and the C-rates at given times from now."""
        wanted = np.cumsum(np.diff(charge, prepend=0) * draw_per_c * 3600)
        first, start_s, drawn = self._drawn(now_s, wanted[-1], headroom * draw_per_c[0] * 3600)
        row = np.maximum(np.searchsorted(start_s, ahead_s) - 1, 0)
        amount = drawn[row] + self.draw[first + row] * (ahead_s - start_s[row])
        reached = np.where(amount < 0, amount / draw_per_c[0] / 3600, np.interp(amount, wanted, charge))
        reached = np.maximum(reached, -headroom)
        draws = self._draws(first + row, now_s + ahead_s)
        return reached, self._c_rates(draws, now_s, ahead_s, np.interp(reached, charge, draw_per_c), now_c_rates)

    @cached_property
    def _branches(self) -> Array:
        """Their draws at the start of each row. The fading sums are taken as logarithms, which cannot overflow."""
        lift = 1e-9 + max(-self.draw.min(), 0)
        ends = (self.time_s[1:] - self.time_s[0]) / TAUS_S
        spans = np.diff(self.time_s) / TAUS_S
        added = np.log((self.draw[:-1] + lift) * -np.expm1(-spans) + 1e-300) + ends
        branches = np.exp(np.logaddexp.accumulate(added, axis=1) - ends) + lift * np.expm1(-ends)
        return np.concatenate([np.zeros((len(TAUS_S), 1)), branches], axis=1)

    @cached_property
    def _hardness(self) -> Array:
        """The stress at the end of each row, with its number in the low bits, so that a maximum names its row."""
        stress = np.r_[(_STRESS @ np.vstack([self.draw[:-1], self._branches[:, 1:]])) * (np.diff(self.time_s) > 0), 0]
        return (stress.clip(0) / self.draw.max() * 2**20).astype(np.int64) << _ROW_BITS | np.arange(len(stress))

    def _row(self, time_s: Array) -> Array:
        return np.searchsorted(self.time_s, time_s, side="right") - 1

    def _draws(self, row: Array, time_s: Array) -> Array:
        """The draw, and those of the branches, at times within those rows."""
        draw = self.draw[row]
        return np.vstack([draw, draw + (self._branches[:, row] - draw) * np.exp((self.time_s[row] - time_s) / TAUS_S)])

    def _c_rates(self, draws: Array, now_s: float, ahead_s: Array, draw_per_c: Array, now_c_rates: Array) -> Array:
        """The cell's branches start from where they are, which need not be where the plan would have left them."""
        start_s = np.array([now_s])
        planned_c_rates = self._draws(self._row(start_s), start_s)[1:] / draw_per_c[0]
        c_rates = draws / draw_per_c
        c_rates[1:] += (now_c_rates[1:, None] - planned_c_rates) * np.exp(-ahead_s / TAUS_S)
        return c_rates

    def _drawn(self, now_s: float, wanted: float, headroom: float) -> tuple[int, Array, Array]:
        """The present row, and the time from now and the amount drawn as each row starts, up to `wanted`."""
        first = int(self._row(np.array(now_s)))
        rows = 512
        while True:  # A plan may cover months; only the part up to empty is worth adding up.
            start_s = np.maximum(self.time_s[first : first + rows] - now_s, 0)
            drawn = np.concatenate([[0], np.cumsum(self.draw[first : first + len(start_s) - 1] * np.diff(start_s))])
            drawn -= np.minimum(np.minimum.accumulate(drawn) + headroom, 0)  # Full is full.
            if drawn.max() >= wanted or first + rows >= len(self.draw):
                return first, start_s, drawn
            rows *= 4
