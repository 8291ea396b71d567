"""Calibrating and scoring a life network on what a user is told: the life that is left."""

import numpy as np
import torch

from bms_runtime.life.inputs import decode_fade
from bms_runtime.life.network import read_outputs
from bms_runtime.life.paths import widened
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.examples import Examples, take
from bms_training.loop import batches
from bms_training.models.life.shared import LifeNetwork


@torch.no_grad()
def _forecasts(model: LifeNetwork, examples: Examples) -> tuple[Array, Examples]:
    """The quantiles of the log of the ages left, and the examples where that is known (or all, if it is for none)."""
    known = examples["log_left"][:, 1] > 0
    examples = take(examples, known) if known.any() else examples
    model.eval()
    outputs = [
        row for batch in batches(examples, torch.device("cpu")) for row in zip(*model.predict(batch), strict=True)
    ]
    paths = [read_outputs(model.quantity, [part.double().numpy() for part in row]).paths for row in outputs]
    return np.array(
        [one.log_left(fade) for one, fade in zip(paths, decode_fade(examples["anchor"]), strict=True)]
    ), examples


def band_margin(model: LifeNetwork, validation: Examples) -> float:
    """Conformalised quantile regression: what each side needs for the band to hold 80 % of the validation lives."""
    log_left, examples = _forecasts(model, validation)
    truth = examples["log_left"][:, 0]
    return float(np.quantile(np.maximum(log_left[:, 0] - truth, truth - log_left[:, 2]), QUANTILES[2] - QUANTILES[0]))


def life_errors(model: LifeNetwork, examples: Examples, margin: float) -> dict[str, float]:
    log_left, examples = _forecasts(model, examples)
    low, median, high = np.array([widened(row, margin) for row in log_left]).T
    truth = examples["log_left"][:, 0]
    return {
        "median_life_error": float(np.median(np.abs((1 + np.exp(median)) / (1 + np.exp(truth)) - 1))),
        "band_coverage": float(np.mean((low <= truth) & (truth <= high))),
    }
