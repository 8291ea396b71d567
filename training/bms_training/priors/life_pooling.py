"""Re-deriving how the networks are pooled with the ageing model, from networks that had whole sets left out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_bridge import InputError
from bms_runtime.life import tuning
from bms_runtime.life.ensemble import Forecasts, is_familiar, pool
from bms_runtime.life.forecast import forecast_life
from bms_runtime.life.inputs import DEFAULT_EOL_SOH, age, anchor_fade
from bms_runtime.loading import load_bundle
from bms_runtime.util.arrays import QUANTILES, Array, first_crossing
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.priors.ageing import ageing_priors
from bms_training.priors.life_constants import pinball

_SHARES_OF_LIFE = (0.15, 0.3, 0.5, 0.7)
_CELLS_PER_SET = 16
_UNKNOWN_SIZE_AH = 7.0
_WEIGHTS = np.arange(11) / 10
_LOOK_ALIKE_CHANCE = 0.2  # That a cell which passes for familiar is of another batch or make.


class Case(NamedTuple):
    """One forecast. Lives are logs of the ages left."""

    group: str
    left_out: bool
    familiar: bool
    forecasts: Forecasts
    truth: float


def pooling_lines(data: Path, folds: list[Path]) -> Iterator[str]:
    """`folds` are bundles of networks that were trained with sets left out."""
    if not folds:
        return
    cases = [case for fold in folds for case in _cases(data, fold)]
    yield "# The pooling, in bms_runtime.life.tuning"
    for name, familiar in (("FAMILIAR", True), ("UNFAMILIAR", False)):
        own = [case for case in cases if case.familiar == familiar and (familiar or case.left_out)]
        if own:
            found = ", ".join(f"{value:.2f}" for value in _best(own))
            yield f"{name} = Pooling({found})  # Shipped: {tuple(getattr(tuning, name))}. Forecasts: {len(own)}."


def _cases(data: Path, fold: Path) -> Iterator[Case]:
    """Of the cells that a fold never met, and of the validation cells of the sets that it did."""
    networks = load_bundle(fold).networks
    left_out = ",".join({one.card.left_out for one in networks.values()})
    if not left_out:
        raise InputError(f"{fold} left no set out. Give bundles of runs that were made with --leave-out.")
    priors = ageing_priors(data, left_out)
    cells = [cell for cell in ageing_cells(data, "train") if cell.is_in(left_out)] + ageing_cells(data, "validation")
    for batch in sorted({cell.batch for cell in cells}):
        own = [cell for cell in cells if cell.batch == batch and np.isfinite(cell.life_cycles)]
        for cell, share in product(own[:: 1 + len(own) // _CELLS_PER_SET], _SHARES_OF_LIFE):
            history = cell.history.take(cell.history.cycle <= max(share * cell.life_cycles, cell.history.cycle[0]))
            if not history.cycled or not (left := _cycles_left(cell, history.cycle[-1], float(history.settled[-1]))):
                continue
            kinds = [cell.kind]
            # Under a size that no network knows, a look-alike serves as an unfamiliar cell too.
            if cell.is_in(left_out) and is_familiar(networks, history, cell.kind):
                kinds.append(replace(cell.kind, nominal_capacity_ah=_UNKNOWN_SIZE_AH))
            for kind in kinds:
                forecast = forecast_life(networks, history, kind, DEFAULT_EOL_SOH, priors=priors)
                if forecast and (ensemble := forecast.ensemble):
                    truth = np.log(left / age(history))
                    yield Case(batch, cell.is_in(left_out), ensemble.in_distribution, ensemble.forecasts, truth)


def _cycles_left(cell: AgeingCell, now: float, soh: float) -> float | None:
    level = soh - anchor_fade(soh)
    if level > DEFAULT_EOL_SOH - 1e-9:
        return cell.life_cycles - now
    later = cell.history.cycle > now
    end = first_crossing(np.r_[now, cell.history.cycle[later]], np.r_[soh, cell.history.smooth[later]], level)
    return end and end - now


def _best(cases: list[Case]) -> tuning.Pooling:
    """The least pinball loss, with each edge of the band missed as often as it should be."""
    # The cells of a set are much alike, so a large one counts for less than its size.
    sizes = Counter((case.group, case.left_out) for case in cases)
    weight = np.array([sizes[case.group, case.left_out] ** -0.5 for case in cases])
    left_out = np.array([case.left_out for case in cases])
    for rows, chance in ((left_out, _LOOK_ALIKE_CHANCE), (~left_out, 1 - _LOOK_ALIKE_CHANCE)):
        weight[rows] *= chance / (weight[rows].sum() or 1.0)
    truth = np.array([case.truth for case in cases])

    def quantiles(pooling: tuning.Pooling) -> Array:
        return np.array([pool(case.forecasts, pooling) for case in cases])

    def calibrated(ageing_weight: float) -> tuning.Pooling:
        low, median, high = quantiles(tuning.Pooling(ageing_weight, 1.0, 1.0)).T
        scales = (_upper_quantile((truth - median) / (edge - median), weight) for edge in (low, high))
        return tuning.Pooling(ageing_weight, *scales)

    return min(map(calibrated, _WEIGHTS), key=lambda pooling: float(weight @ pinball(quantiles(pooling), truth)))


def _upper_quantile(values: Array, weight: Array) -> float:
    order = np.argsort(values)
    return float(np.interp(QUANTILES[2], np.cumsum(weight[order]) / weight.sum(), values[order]))
