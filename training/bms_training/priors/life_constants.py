"""Re-deriving the constants of the ageing model, and the recipe of the linear model of early curves."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import torch

from bms_runtime.life import tuning
from bms_runtime.life.evidence import cleaned
from bms_runtime.life.forecast import forecast_life
from bms_runtime.life.inputs import DEFAULT_EOL_SOH
from bms_runtime.life.priors import AgeingPriors
from bms_runtime.util.arrays import QUANTILES, Array, first_crossing
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.storage import stored_cells
from bms_training.models.life.early import CUTS, SIGNS, EarlyLife, Recipe
from bms_training.priors.ageing import fit_priors
from bms_training.priors.constants import search
from bms_training.recipes.life import with_early_signs

_STEP = 1.3
_LEAST_GAIN = 0.007
_CELLS_PER_SET = 8
_LAW_STRENGTHS = (0.0, 1.0, 3.0, 10.0)
_SHOWN_RECIPES = 5
_LONGEST_LIVES = 100.0  # What a forecast beyond the horizon counts as.


def pinball(quantiles: Array, truth: Array | float) -> Array:
    """The loss of each row of 10, 50 and 90 % quantiles."""
    error = np.asarray(truth)[..., None] - quantiles
    return np.maximum(np.array(QUANTILES) * error, (np.array(QUANTILES) - 1) * error).mean(axis=-1)


def ageing_lines(data: Path, rounds: int) -> Iterator[str]:
    if rounds:
        yield "# The ageing model, in bms_runtime.life.tuning"
        for found in search(tuning, _ageing_loss(data), rounds, _STEP, _LEAST_GAIN):
            yield found.line()


def _ageing_loss(data: Path) -> Callable[[], float]:
    """The geometric mean over data sets, so that neither a large set nor a wild one decides."""
    stored = stored_cells(data, "train")
    cycled = [cell for corpus in ("life", "more/life") for cell in ageing_cells(data, "train", corpus)]
    ended: dict[str, list[tuple[AgeingCell, float]]] = defaultdict(list)
    for cell in cycled:
        if life := first_crossing(cell.history.cycle, cleaned(cell.history), DEFAULT_EOL_SOH):
            ended[cell.dataset] += [(cell, life)] if cell.history.soh[0] > DEFAULT_EOL_SOH + 0.05 else []

    def loss() -> float:
        priors = fit_priors(stored, cycled)
        losses: dict[tuple[str, str], list[Array]] = defaultdict(list)
        for cell in stored:
            losses["stored", cell.dataset] += _storage_losses(cell, priors)
        for name, cells in ended.items():
            for cell, life in cells[:: 1 + len(cells) // _CELLS_PER_SET]:
                losses["cycled", name] += _cycling_losses(cell, life, priors)
        return float(np.exp(np.mean([np.log(np.mean(own)) for own in losses.values() if own])))

    return loss


def _storage_losses(cell: AgeingCell, priors: AgeingPriors) -> list[Array]:
    record = cell.history
    losses = []
    for share in (1 / 3, 1 / 2):
        history = record.take(record.days <= share * record.days[-1])
        if forecast := forecast_life({}, history, cell.kind, DEFAULT_EOL_SOH, priors=priors):
            ends = [np.interp(record.days[-1], forecast.days, row) for row in forecast.soh]
            losses.append(pinball(np.array(ends), record.soh[-1]))
    return losses


def _cycling_losses(cell: AgeingCell, life: float, priors: AgeingPriors) -> list[Array]:
    losses = []
    for share in (1 / 3, 2 / 3):
        history = cell.history.take(cell.history.cycle <= max(share * life, cell.history.cycle[0]))
        if forecast := forecast_life({}, history, cell.kind, DEFAULT_EOL_SOH, priors=priors):
            ends = [end or _LONGEST_LIVES * life for end in forecast.eol_cycles]
            losses.append(pinball(np.log(ends), np.log(life)))
    return losses


def early_lines(data: Path) -> Iterator[str]:
    """Each batch's lives from 100 cycles, by a fit on the others."""
    cells, signs = with_early_signs(ageing_cells(data, "train") + ageing_cells(data, "validation"))
    batches = np.array([cell.batch for cell in cells])
    life_cycles = np.array([cell.life_cycles for cell in cells])
    if len(set(batches)) < 2:
        return

    def error(recipe: Recipe) -> float:
        errors = []
        for batch in np.unique(batches):
            out = batches == batch
            model = EarlyLife()
            model.fit(signs[:, ~out], life_cycles[~out], recipe)
            told = model(torch.from_numpy(signs[-1, out]).float())[:, 0].exp().numpy()
            errors.append(np.mean(np.abs(told / life_cycles[out] - 1)))
        return float(np.mean(errors))

    choices = [names for count in range(len(SIGNS) + 1) for names in combinations(SIGNS, count)]
    errors = {recipe: error(recipe) for recipe in (Recipe(names, law) for names in choices for law in _LAW_STRENGTHS)}
    yield f"# The linear model of early curves: mean error from {CUTS[-1]} cycles on a batch left out"
    for recipe in dict.fromkeys([*sorted(errors, key=errors.__getitem__)[:_SHOWN_RECIPES], Recipe()]):
        yield f"{recipe}  # {100 * errors[recipe]:.1f} %{'. Shipped.' * (recipe == Recipe())}"
