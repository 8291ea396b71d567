"""The `edge` recipe of ARCANA."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_runtime.features.life import decode_fade
from bms_runtime.manifest import ModelCard
from bms_training.calibration import calibrate, coverage, predict, scored
from bms_training.data.corpus import AgeingCell, ageing_cells
from bms_training.data.examples import Examples, draw, join
from bms_training.data.life import life_examples
from bms_training.loop import Stage, train
from bms_training.models.base import Network
from bms_training.runs import RunConfig, RunFolder, Search, Tuned

_CREDIT = (
    "Ageing data of Severson and Attia et al., Ma et al. (HUST), Zhu et al. (TJU), Wang et al. (XJTU), "
    "Lu et al., Kim and Choi (SNU), Wang, Gao and Tian (SDU), Tao et al. (TBSI), CALCE and NASA Ames."
)
_STAGES = [Stage("life", 24_000, 4e-3, weight_decay=0.05)]
EDGE = RunConfig("arcana", {"width": 64, "attention_width": 16}, _STAGES, 240_000, seed=0)


def training_examples(
    data: Path, cells: list[AgeingCell], folder: RunFolder, config: RunConfig, rng: np.random.Generator
) -> tuple[Examples, Examples]:
    """Of the training `cells`, and to validate with."""
    examples = folder.examples(
        "train", lambda: life_examples(cells, config.examples, np.random.default_rng(config.seed), augment=True)
    )
    unseen = ageing_cells(data, "validation")
    # Half are altered, because a user's cell is from none of these laboratories and the band must allow for it.
    return examples, join(*(life_examples(unseen, _held_out(config), rng, augment) for augment in (False, True)))


def _held_out(config: RunConfig) -> int:
    return max(config.examples // 60, 64)


def train_life(data: Path, out: Path, seed: int, effort: float, tuned: Tuned | None = None) -> ModelCard:
    config = replace(EDGE, seed=seed).using(tuned).scaled(effort)
    cells = ageing_cells(data, "train")
    folder = RunFolder(out)
    model = folder.begin(config)
    rng = np.random.default_rng(seed + 1)
    examples, validation = training_examples(data, cells, folder, config, rng)
    train(model, config.stages[0], examples, validation, seed, out)
    calibrate(model, _at_end_of_life(model, validation))

    test = life_examples(ageing_cells(data, "test"), _held_out(config), rng, augment=False)
    quantiles, target = scored(model, test)
    errors = {
        "future_soh_mae": float(np.mean(np.abs(decode_fade(quantiles[:, 1]) - decode_fade(target)))),
        "band_coverage": coverage(quantiles, target),
    }
    ranges = {}
    for name in ("cycle", "soh", "charge_rate_c", "discharge_rate_c"):
        values = np.concatenate([getattr(cell.history, name) for cell in cells])
        low, high = np.nanquantile(values, [1e-4, 1 - 1e-4])
        ranges[name] = (float(low), float(high))
    card = ModelCard("life", config.architecture, ranges, errors, _CREDIT)
    folder.finish(model, card, draw(validation, 64, rng))
    return card


def _at_end_of_life(model: Network, examples: Examples) -> Examples:
    """Score only where the forecast ends the cell's life. Users act on that point, and nearer ones are easier."""
    to_end = examples["fade_to_end"][:, np.newaxis]
    distance = np.abs(predict(model, examples)[..., 1] - to_end)
    return examples | {
        "measured": (distance == distance.min(axis=1, keepdims=True)) * (to_end > 0) * examples["weight"]
    }


def _search(recipe: str, data: Path | None, seed: int, effort: float) -> Search:
    if recipe != "edge":
        raise InputError("The life model has only the edge recipe. Drop --recipe.")
    config = replace(EDGE, seed=seed).scaled(effort)
    if data is None:
        raise InputError("The life model learns from measured cells. Point --data at the folder that holds life/.")
    cells = ageing_cells(data, "train")
    return config, lambda folder: training_examples(data, cells, folder, config, np.random.default_rng(seed + 1))


SEARCHES = {"life": _search}
