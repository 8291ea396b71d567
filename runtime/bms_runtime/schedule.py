"""Following a plan: what it draws, and how hard it has worked the cell, at any time or charge ahead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_runtime.arrays import Array, Number
from bms_runtime.load_ahead import TAUS_S, LoadAhead

_STRESS = np.array([1.0, 0.4, 0.4, 0.1])  # Roughly what a current and each of its lags take off the voltage.
_ROW_BITS = 40


@dataclass(frozen=True)
class Schedule:
    """`draw` is the pack's current or power, positive for a load. Each value holds until the next time."""

    time_s: Array
    draw: Array
    is_power: bool

    @cached_property
    def _lags(self) -> Array:
        """At the start of each row. The fading sums are taken as logarithms, which cannot overflow."""
        lift = 1e-9 + max(-self.draw.min(), 0)
        ends, spans = (self.time_s[1:] - self.time_s[0]) / TAUS_S, np.diff(self.time_s) / TAUS_S
        added = np.log((self.draw[:-1] + lift) * -np.expm1(-spans) + 1e-300) + ends
        lags = np.exp(np.logaddexp.accumulate(added, axis=1) - ends) + lift * np.expm1(-ends)
        return np.concatenate([np.zeros((len(TAUS_S), 1)), lags], axis=1)

    @cached_property
    def _hardness(self) -> Array:
        """Of each row at its end, with its number in the low bits, so that a maximum names its row."""
        stress = np.r_[(_STRESS @ np.vstack([self.draw[:-1], self._lags[:, 1:]])) * (np.diff(self.time_s) > 0), 0]
        return (stress.clip(0) / self.draw.max() * 2**20).astype(np.int64) << _ROW_BITS | np.arange(len(stress))

    def row(self, time_s: Number) -> Number:
        return np.searchsorted(self.time_s, time_s, side="right") - 1

    def _draws(self, row: Array, time_s: Array) -> Array:
        """The draw and its lags at times within those rows."""
        draw = self.draw[row]
        return np.vstack([draw, draw + (self._lags[:, row] - draw) * np.exp((self.time_s[row] - time_s) / TAUS_S)])

    def mean_draws(self, edges_s: Array) -> Array:
        """Between rising times, none of them before the plan begins."""
        row, amounts = self.row(edges_s), np.r_[0, np.cumsum(self.draw[:-1] * np.diff(self.time_s))]
        amount = amounts[row] + self.draw[row] * (edges_s - self.time_s[row])
        return np.diff(amount) / np.maximum(np.diff(edges_s), 1e-9)

    def _rates_c(self, draws: Array, now_s: float, ahead_s: Array, one_c: Array, now_c: Array) -> Array:
        """The cell's lags start from where they are, which need not be where the plan would have left them."""
        planned_c = self._draws(np.array([self.row(now_s)]), np.array([now_s]))[1:] / one_c[0]
        rates_c = draws / one_c
        rates_c[1:] += (now_c[1:, None] - planned_c) * np.exp(-ahead_s / TAUS_S)
        return rates_c

    def _drawn(self, now_s: float, wanted: float, headroom: float) -> tuple[int, Array, Array]:
        """The present row, and the time from now and the amount drawn as each row starts, up to `wanted`."""
        first, rows = int(self.row(now_s)), 512
        while True:  # A plan may cover months; only the part up to empty is worth adding up.
            start_s = np.maximum(self.time_s[first : first + rows] - now_s, 0)
            drawn = np.concatenate([[0], np.cumsum(self.draw[first : first + len(start_s) - 1] * np.diff(start_s))])
            drawn -= np.minimum(np.minimum.accumulate(drawn) + headroom, 0)  # Full is full.
            if drawn.max() >= wanted or first + rows >= len(self.draw):
                return first, start_s, drawn
            rows *= 4

    def ahead(self, now_s: float, charge: Array, headroom: float, one_c: Array, now_c: Array) -> LoadAhead:
        """`one_c` is the pack's current or power at 1 C at each point, and `now_c` the cell's present rates."""
        wanted = np.cumsum(np.diff(charge, prepend=0) * one_c * 3600)
        first, start_s, drawn = self._drawn(now_s, wanted[-1], headroom * one_c[0] * 3600)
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
        at = np.interp(drawn[after], wanted, charge).clip(charge - 0.99 * charge[1], charge)
        reached |= peaked
        reached[0], time_s = True, np.where(peaked, start_s[after], time_s)
        rates_c = self._rates_c(np.where(peaked, peaks, draws), now_s, time_s, one_c, now_c)
        # Past a plan's end its last load stands in, so that a mission's margin is judged under its own load.
        rates_c = rates_c[:, np.minimum(np.arange(len(charge)), reached.sum() - 1)]
        return LoadAhead(np.where(peaked, at, charge), np.where(reached, time_s, np.inf)[None], rates_c[:, None], True)

    def course(
        self, now_s: float, ahead_s: Array, charge: Array, headroom: float, one_c: Array, now_c: Array
    ) -> tuple[Array, Array]:
        """The charge drawn and the rates at given times from now."""
        wanted = np.cumsum(np.diff(charge, prepend=0) * one_c * 3600)
        first, start_s, drawn = self._drawn(now_s, wanted[-1], headroom * one_c[0] * 3600)
        row = np.maximum(np.searchsorted(start_s, ahead_s) - 1, 0)
        amount = drawn[row] + self.draw[first + row] * (ahead_s - start_s[row])
        at = np.maximum(np.where(amount < 0, amount / one_c[0] / 3600, np.interp(amount, wanted, charge)), -headroom)
        draws = self._draws(first + row, now_s + ahead_s)
        return at, self._rates_c(draws, now_s, ahead_s, np.interp(at, charge, one_c), now_c)
