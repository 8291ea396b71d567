"""The recipes of the live EoD network: simulated discharges first, then measured ones among them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import cast

import numpy as np
import torch

from bms_bridge import InputError
from bms_runtime.inference.manifest import ModelCard, range_key
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.calibration import coverage, needed_scales, scored
from bms_training.data.eod import shipped_cells
from bms_training.data.eod_measured import drive_snapshots, life_snapshots
from bms_training.data.eod_simulated import simulated_snapshots
from bms_training.data.examples import Examples, draw, join, size, stack
from bms_training.data.splits import Role
from bms_training.loop import Stage, train
from bms_training.models.eod.dynaformer import Dynaformer
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

_CREDIT = (
    "Discharges by Saha and Goebel (NASA Ames) and CALCE (University of Maryland); drives by Kollmeyer et al. "
    "(Wisconsin-Madison and McMaster), Plett (Colorado Springs) and CALCE."
)
_NOTE = (
    "Where earlier discharges are known, a Gaussian process earns the accuracy. "
    "With a plan of a changing load, the circuit alone is as good."
)
_RANGE_MARGINS = {"temperature_c": 3.0, "mean_c_rate": 0.0, "cutoff_v": 0.05}
_LEAST_TO_CALIBRATE = 400
_DRIVE_REPEATS = 3  # Drives give a third as many examples as lives.
_EDGE = RunConfig(
    "dynaformer",
    {"width": 24, "heads": 2, "layers": 1},
    [Stage("simulated", 5000, 5e-3, 128, 0.3), Stage("measured", 4000, 2e-3, 128, 0.3)],
    80_000,
    seed=0,
)
RECIPES = {
    "edge": _EDGE,
    "mlp": replace(_EDGE, sizes=_EDGE.sizes | {"layers": 0}),  # With no transformer, to show what that earns.
    "paper": RunConfig(
        "dynaformer",
        {"width": 128, "heads": 8, "layers": 6},
        [Stage("simulated", 200_000, 1e-4), Stage("measured", 20_000, 1e-4)],
        2_000_000,
        seed=0,
    ),
}


def _config(recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> RunConfig:
    if recipe not in RECIPES:
        raise InputError(f"Unknown recipe '{recipe}'. Choose from: {', '.join(RECIPES)}.")
    return replace(RECIPES[recipe], seed=seed).using(tuned).scaled(effort)


def pretraining_examples(folder: RunFolder, config: RunConfig) -> tuple[Examples, Examples]:
    """To train on and to validate with."""
    cells = shipped_cells()

    def simulated(name: str, count: int, stream: int) -> Examples:
        rng = np.random.default_rng([config.seed, stream])
        return folder.examples(name, lambda: stack(islice(simulated_snapshots(cells, rng), count)))

    return simulated("simulated", config.examples, 1), simulated("simulated-validation", config.examples // 12, 2)


def measured_examples(folder: RunFolder, data: Path, role: Role, seed: int, effort: float) -> tuple[Examples, Examples]:
    """Of whole lives and of drives."""
    cells, share = shipped_cells(), effort * {"train": 1, "validation": 0.5}[role]
    passes = (3, 1) if role == "train" and effort > 0.1 else (1, 1)

    def made(name: str, snapshots: Callable[..., Iterator[Examples]], turns: int) -> Examples:
        rng = np.random.default_rng([seed, *f"{name}{role}".encode()])
        return folder.examples(f"{name}-{role}", lambda: stack(snapshots(data, role, cells, turns, share, rng)))

    return made("lives", life_snapshots, passes[0]), made("drives", drive_snapshots, passes[1])


def train_eod(data: Path, out: Path, recipe: str, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    config, folder, rng = _config(recipe, seed, effort, tuned), RunFolder(out), np.random.default_rng(seed)
    model = cast(Dynaformer, folder.begin(config))
    measured, held_out = (measured_examples(folder, data, role, seed, effort) for role in ("train", "validation"))
    pretraining, unseen = pretraining_examples(folder, config)
    train(model, config.stages[0], pretraining, unseen, seed, out)
    # Simulated cells stay in the mix, or the network and its band forget every chemistry and load that the labs lack.
    tuning = join(measured[0], *[measured[1]] * _DRIVE_REPEATS)
    tuning = join(tuning, draw(pretraining, min(round(1.3 * size(tuning)), size(pretraining)), rng))
    validation = join(*(draw(kind, min(size(kind), 1200), rng) for kind in (*held_out, unseen)))
    train(model, config.stages[1], tuning, validation, seed, out)
    _calibrate(model, [*held_out, unseen])

    quantiles, target = scored(model, join(*held_out))
    errors = {
        "median_end_error": float(np.median(np.abs(np.expm1(quantiles[:, 1] - target)))),
        "band_coverage": coverage(quantiles, target),
    }
    ranges = {
        range_key(name): (
            float(np.quantile(tuning[name], 0.001) - margin),
            float(np.quantile(tuning[name], 0.999) + margin),
        )
        for name, margin in _RANGE_MARGINS.items()
    }
    card = ModelCard("eod", config.architecture, ranges, {}, _CREDIT, validation_errors=errors, note=_NOTE)
    folder.finish(model, card, draw(validation, 64, rng))
    return card


def _calibrate(model: Dynaformer, kinds: list[Examples]) -> None:
    """In each case, scale each half of the band until no kind of discharge has over 10 % of its ends beyond it."""
    scales: list[list[Array]] = [[] for _ in model.case_scales]
    for examples in kinds:
        needed = needed_scales(*scored(model, examples))
        for found, rows in zip(scales, model.cases(torch.from_numpy(examples["state"])).numpy().T > 0, strict=True):
            if rows.sum() >= _LEAST_TO_CALIBRATE:
                found.append(np.quantile(needed[:, rows], QUANTILES[2], axis=1))
    for case, found in enumerate(scales):
        if found:
            model.case_scales[case, ::2] = torch.tensor(np.max(found, axis=0).clip(0.1))


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    config = _config(recipe, seed, effort)
    return config, pretraining_examples


SEARCHES = {"eod": _search}
