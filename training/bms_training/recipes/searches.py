"""What `bms-train tune` searches for each model: its recipe, and the examples of its first stage."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_bridge import InputError
from bms_training.data.corpus import ageing_cells
from bms_training.data.examples import Examples
from bms_training.recipes import eod, life, soc
from bms_training.runs import RunConfig, RunFolder


def search_for(
    model: str, recipe: str, data: Path | None, seed: int, effort: float
) -> tuple[RunConfig, Callable[[RunFolder], tuple[Examples, Examples]]]:
    if model == "soc":
        config = soc.recipe_config(recipe, seed).scaled(effort)
        return config, lambda folder: soc.pretraining_examples(folder, config)
    if model not in ("eod", "life"):
        raise InputError(f"Unknown model '{model}'. Choose from: soc, eod, life.")
    if recipe != "edge":
        raise InputError(f"The {model} model has only the edge recipe. Drop --recipe.")
    config = replace(eod.EDGE if model == "eod" else life.EDGE, seed=seed).scaled(effort)
    if model == "eod":
        return config, lambda folder: eod.pretraining_examples(folder, config)
    if data is None:
        raise InputError("The life model learns from measured cells. Point --data at the folder that holds life/.")
    cells = ageing_cells(data, "train")
    return config, lambda folder: life.training_examples(data, cells, folder, config, np.random.default_rng(seed + 1))
