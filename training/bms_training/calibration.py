"""Making a network's band hold the truth as often as it claims."""

import numpy as np
import torch

from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.examples import Examples
from bms_training.loop import batches
from bms_training.models.base import Network

_LEAST_SCALE = 0.1  # A biased median could otherwise turn one half inside out.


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


def needed_scales(quantiles: Array, target: Array) -> Array:
    """A row for each half of the band: the factor on it that would just reach each target."""
    low, median, high = quantiles.T
    return np.stack([median - target, target - median]) / np.maximum([median - low, high - median], 1e-9)


def calibrate(model: Network, validation: Examples, symmetric: bool = False) -> None:
    """Split conformal prediction: scale each half of the band until 10 % of the validation targets lie beyond it.

    With `symmetric`, one scale leaves 20 % outside on both sides together.
    """
    needed = needed_scales(*scored(model, validation))
    if symmetric:
        scale = np.quantile(needed.max(axis=0), QUANTILES[2] - QUANTILES[0])
    else:
        scale = np.quantile(needed, QUANTILES[2], axis=1)
    model.head.band_scale *= torch.tensor(np.maximum(scale, _LEAST_SCALE), dtype=torch.float32)
