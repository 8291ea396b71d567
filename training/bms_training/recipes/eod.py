"""The `edge` recipe of Dynaformer: simulated discharges first, then real ones."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.manifest import ModelCard
from bms_training.calibration import calibrate, coverage, scored
from bms_training.data.eod import real_snapshots, shipped_cells
from bms_training.data.eod_simulated import simulated_snapshots
from bms_training.data.examples import Examples, draw, join, size, stack
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

_CREDIT = (
    "Discharges by Saha and Goebel (NASA Ames) and CALCE (University of Maryland); drives by Kollmeyer et al. "
    "(Wisconsin-Madison and McMaster), Plett (Colorado Springs) and CALCE."
)
_RANGE_MARGINS = {"temperature_c": 3.0, "mean_rate_c": 0.0, "cutoff_v": 0.05}
_STAGES = [Stage("simulated", 22_000, 2e-3, weight_decay=0.05), Stage("real", 8000, 1e-3, weight_decay=0.05)]
EDGE = RunConfig("dynaformer", {"width": 48, "heads": 2, "layers": 2}, _STAGES, 180_000, seed=0)


def pretraining_examples(folder: RunFolder, config: RunConfig) -> tuple[Examples, Examples]:
    """To train on and to validate with."""
    cells = shipped_cells()

    def simulated(name: str, count: int, stream: int) -> Examples:
        rng = np.random.default_rng([config.seed, stream])
        return folder.examples(name, lambda: stack(islice(simulated_snapshots(cells, rng), count)))

    return simulated("simulated", config.examples, 1), simulated("simulated-validation", config.examples // 30, 2)


def train_eod(data: Path, out: Path, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    config = replace(EDGE, seed=seed).using(tuned).scaled(effort)
    folder, cells = RunFolder(out), shipped_cells()

    def real(role: Role, passes: int, stream: int) -> Examples:
        rng = np.random.default_rng([seed, stream])
        return folder.examples(role, lambda: stack(real_snapshots(data, role, cells, passes, effort, rng)))

    model = folder.begin(config)
    rng = np.random.default_rng(seed)
    pretraining, unseen = pretraining_examples(folder, config)
    train(model, config.stages[0], pretraining, unseen, seed, out)
    measured = real("train", 1 + round(3 * min(effort, 1)), 3)
    # Simulated cells stay in the mix, or the network and its band forget every chemistry and load that the labs lack.
    tuning = join(measured, draw(pretraining, 3 * size(measured), rng))
    validation = join(real("validation", 2, 4), unseen)
    train(model, config.stages[1], tuning, validation, seed, out)
    calibrate(model, validation)

    quantiles, target = scored(model, real("test", 1, 5))
    errors = {
        "median_end_error": float(np.median(np.abs(np.expm1(quantiles[:, 1] - target)))),
        "band_coverage": coverage(quantiles, target),
    }
    ranges = {
        name: (
            float(np.quantile(tuning[name], 0.001) - margin),
            float(np.quantile(tuning[name], 0.999) + margin),
        )
        for name, margin in _RANGE_MARGINS.items()
    }
    card = ModelCard("eod", config.architecture, ranges, errors, _CREDIT)
    folder.finish(model, card, draw(validation, 64, rng))
    return card


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    if recipe != "edge":
        raise InputError("The eod model has only the edge recipe. Drop --recipe.")
    config = replace(EDGE, seed=seed).scaled(effort)
    return config, lambda folder: pretraining_examples(folder, config)


SEARCHES = {"eod": _search}
