"""Fine-tuning the state-of-charge network on measured cells, for a cell that is none of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from bms_runtime.inference.manifest import ModelCard
from bms_training.calibration import calibrate
from bms_training.data.cells import SOC_CELLS, fit_profile, room_slow_discharge, sound_soc_runs
from bms_training.data.examples import Examples, draw, join
from bms_training.data.soc_twins import twin_examples
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.recipes.soc import (
    CHECK_EXAMPLES,
    SIMULATED_RANGES,
    begin_from,
    errors_on,
    fine_tuning,
    simulated,
    window_of,
)
from bms_training.runs import RunConfig, RunFolder

ANY_CELL = "any"
EXAMPLES = 18_000  # Of each measured cell.
_EXAMPLES_PER_COPY = 1200
# The band is calibrated on cells that it learned from. Each one, left out, needed about this much more.
_BAND_SCALE = 1.4


def simulated_mix(folder: RunFolder, config: RunConfig, per_cell: int) -> tuple[Examples, Examples]:
    """To train on, and of other types of cell to validate with."""
    return (
        simulated(folder, config, "simulated", 5 * per_cell, 4),
        simulated(folder, config, "simulated-validation", per_cell // 3, 2),
    )


def train_any(
    data: Path, out: Path, base: Path, seed: int, effort: float, left_out: str | None = None, store: Path | None = None
) -> ModelCard:
    """Nothing of `left_out` is read. Runs that leave out different cells may share a `store` of examples."""
    name = ANY_CELL if left_out is None else f"{ANY_CELL} but {left_out}"
    plan = fine_tuning([Stage("measured", 4000, 1.5e-3)], EXAMPLES, seed, name).scaled(effort)
    model, config = begin_from(base, RunFolder(out), plan)
    kept, cells = RunFolder(store or out), [cell for cell in SOC_CELLS if cell != left_out]
    profile_of = cache(partial(fit_profile, data))

    def make(cell: str, role: Role, count: int) -> Callable[[], Examples]:
        def examples() -> Examples:
            dataset, rng = SOC_CELLS[cell].dataset, np.random.default_rng([seed, list(SOC_CELLS).index(cell), count])
            runs = sound_soc_runs(data, dataset, role)
            copies = 5 * max(round(count / _EXAMPLES_PER_COPY / 5), 1) if count >= 500 else 1
            slow = room_slow_discharge(data, dataset)[1]
            return twin_examples(profile_of(cell), runs, slow, copies, count, window_of(config), rng)

        return examples

    def measured(role: Role, count: int) -> list[Examples]:
        return [kept.examples(f"{cell}-{role}", make(cell, role, count)) for cell in cells]

    # Simulated cells stay in the mix, or the network forgets every load and chemistry that the laboratories lack.
    population, unseen = simulated_mix(kept, config, config.examples)
    examples = join(*measured("train", config.examples), population)
    validation = join(*measured("validation", config.examples // 18), unseen)
    train(model, config.stages[0], examples, validation, seed, out)
    calibrate(model, validation, symmetric=True)
    credit = "Simulated cells, and data of " + "; ".join(SOC_CELLS[cell].credit for cell in cells)
    card = ModelCard("soc", config.architecture, SIMULATED_RANGES, {}, credit, estimator_band_scale=_BAND_SCALE)
    card = replace(card, validation_errors=errors_on(model, validation))
    RunFolder(out).finish(model, card, draw(unseen, CHECK_EXAMPLES, np.random.default_rng(seed)))
    return card
