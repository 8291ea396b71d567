"""Making a network's band hold the truth as often as it claims."""

import numpy as np
import torch

from bms_runtime.arrays import QUANTILES, Array
from bms_training.data.examples import Examples
from bms_training.loop import batches
from bms_training.models.base import Network


@torch.no_grad()
def predict(model: Network, examples: Examples) -> Array:
    model.eval()
    return np.concatenate([model.predict(batch)[0].numpy() for batch in batches(examples, torch.device("cpu"))])


def scored(model: Network, examples: Examples) -> tuple[Array, Array]:
    """Quantiles and targets wherever the target is a measurement."""
    rows = examples.get("measured", examples["weight"]) > 0
    return predict(model, examples)[rows], examples["target"][rows]


def coverage(quantiles: Array, target: Array) -> float:
    return float(np.mean((quantiles[:, 0] <= target) & (target <= quantiles[:, 2])))


def calibrate(model: Network, validation: Examples) -> None:
    """Split conformal prediction: scale the band until it holds 80 % of the validation targets."""
    quantiles, target = scored(model, validation)
    low, median, high = quantiles.T
    needed = np.abs(target - median) / np.maximum(np.where(target < median, median - low, high - median), 1e-9)
    model.head.band_scale *= float(np.quantile(needed, QUANTILES[2] - QUANTILES[0]))
