"""Simple ways to forecast life, fitted on the training cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bms_runtime.life.evidence import cleaned
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.soh.history import History
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import AgeingCell

_SHARES = np.linspace(0, 1, 200)
_LONGEST_LIFE = 10_000.0


class Guess(NamedTuple):
    life_cycles: float
    cycle: Array
    soh: Array
    band: tuple[float, float] = (np.nan, np.nan)


def _peers(train: list[AgeingCell], cell: AgeingCell) -> list[AgeingCell]:
    """The training cells of its own set, or else all."""
    ended = [one for one in train if np.isfinite(one.life_cycles)]
    return [one for one in ended if one.dataset == cell.dataset] or ended


def _mean_curve(peers: list[AgeingCell], life_cycles: float) -> Guess:
    """Stretched to end at this life."""
    curves = [np.interp(_SHARES * one.life_cycles, one.history.cycle, one.history.smooth) for one in peers]
    return Guess(life_cycles, _SHARES * life_cycles, np.mean(curves, axis=0))


def training_mean(train: list[AgeingCell]) -> Callable[[AgeingCell, History, float], Guess | None]:
    def guess(cell: AgeingCell, _: History, eol_soh: float) -> Guess | None:
        if eol_soh != DEFAULT_EOL_SOH:  # The training cells' lives are to that level.
            return None
        peers = _peers(train, cell)
        return _mean_curve(peers, float(np.mean([one.life_cycles for one in peers])))

    return guess


def straight_line(_: AgeingCell, history: History, eol_soh: float) -> Guess:
    """Through the later half of the history. A line that does not fall is given the longest life."""
    later = slice(len(history.cycle) // 2, None)
    slope, level = np.polyfit(history.cycle[later], cleaned(history)[later], 1)
    life_cycles = min((eol_soh - level) / slope if slope < 0 else np.inf, _LONGEST_LIFE)
    cycle = np.array([0, _LONGEST_LIFE])
    return Guess(life_cycles, cycle, level + min(slope, 0) * cycle)


def variance_model(train: list[AgeingCell]) -> Callable[[AgeingCell, History, float], Guess | None]:
    """Severson's: the log of life against the log of the variance of Q(V) at the last cycle less that at cycle 10."""

    def log_variance(history: History, last_cycle: float) -> float:
        assert history.curves
        late, early = (history.curves.charge[np.abs(history.curves.cycle - at).argmin()] for at in (last_cycle, 10))
        return float(np.log(np.var(late - early)))

    def guess(cell: AgeingCell, history: History, _: float) -> Guess | None:
        peers, now = _peers(train, cell), history.cycle[-1]
        if cell.dataset != "severson" or history.curves is None or peers[0].dataset != "severson":
            return None
        line = np.polyfit(
            [log_variance(one.history, now) for one in peers], np.log([one.life_cycles for one in peers]), 1
        )
        return _mean_curve(peers, float(np.exp(np.polyval(line, log_variance(history, now)))))

    return guess
