"""A linear model of life from the early Q(V) curves of LFP cells, after Severson et al.

Its law is that life is inverse to the curves' drift. One batch spans too few lives to show that slope through the
noise, so the fit starts from it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bms_runtime.life.qv_features import EARLY_FEATURES
from bms_runtime.util.arrays import Array
from bms_training.models.base import Network

CUTS = (10, 20, 30, 45, 70, 100)  # It is fitted anew for each of these counts of cycles.
LEAST_CELLS = 12
_FEATURES = EARLY_FEATURES - 2
_DRIFT = 1
# The other features that a fit may read, by their columns.
SIGNS = {"charge rate": [0], "first capacity": [2], "early rise": [3], "early fade": [4], "shape": [15, 16, 17, 18, 19]}
_SHRINKAGE = 5.0  # Of their weights to zero, in cells.
_CLEAR_DRIFT_CYCLES = 45
_BATCH_SCALE = 1.25  # Of the error on another batch, over that on another cell of the same batches.
_SHAPE = slice(-5, None)
_USUAL_SIGMAS = 3.0
_NO_SAY = 20.0


class Recipe(NamedTuple):
    """The defaults do best on a batch left out; `bms-train life-constants` compares the others."""

    signs: tuple[str, ...] = ("first capacity", "early rise")
    law_strength: float = 3.0  # As a sum of squares of the log of the drift.


class EarlyLife(nn.Module):
    """Gives the log of the life and its standard deviation, which is huge where the model does not apply."""

    centre: Tensor
    inverse_spread: Tensor
    weights: Tensor
    doubt: Tensor  # A root of the weights' covariance. Released runs store it under this name.
    level: Tensor
    log_cuts: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("centre", "inverse_spread", "weights"):
            self.register_buffer(name, torch.zeros(len(CUTS), _FEATURES))
        self.register_buffer("doubt", torch.zeros(len(CUTS), _FEATURES, _FEATURES))
        self.register_buffer("level", torch.tensor([[0.0, _NO_SAY]] * len(CUTS)))
        self.register_buffer("log_cuts", torch.tensor(CUTS).log())

    def fit(self, signs: Array, life_cycles: Array, recipe: Recipe) -> None:
        """`signs` has, for each of `CUTS`, a row of `early_signs` per cell."""
        for at, rows in enumerate(signs[:, :, 3:]):
            centre = rows.mean(axis=0)
            spread = rows.std(axis=0) + 1e-6
            log_life = np.log(life_cycles)
            weights, root, sigma = _ridge((rows - centre) / spread, log_life, spread[_DRIFT], CUTS[at], recipe)
            fitted = (centre, 1 / spread, weights, root, [log_life.mean(), _BATCH_SCALE * sigma])
            for buffer, values in zip(
                (self.centre, self.inverse_spread, self.weights, self.doubt, self.level), fitted, strict=True
            ):
                buffer[at] = torch.tensor(values)

    def forward(self, signs: Tensor) -> Tensor:
        applies, log_cycles, has_rate = signs[:, :1], signs[:, 1:2], signs[:, None, 2:3]
        z = ((signs[:, None, 3:] - self.centre) * self.inverse_spread).clamp(-12, 12)
        # Curves of another shape are another cell's or another test's, of which it knows nothing.
        novelty = (z[..., _SHAPE].square().mean(-1).sqrt() - _USUAL_SIGMAS).relu()
        shape = z[..., _SHAPE].clamp(-_USUAL_SIGMAS, _USUAL_SIGMAS)
        z = torch.cat([z[..., :1] * has_rate, z[..., 1 : _SHAPE.start], shape], dim=-1)
        log_life = self.level[:, 0] + (z * self.weights).sum(-1)
        leverage = (z.unsqueeze(2) * self.doubt).sum(-1).square().sum(-1)
        sigma = self.level[:, 1] * (1 + leverage).sqrt() * (1 + novelty.square())
        # Straight-line interpolation between the two nearest cuts.
        passed = ((log_cycles - self.log_cuts[:-1]) / (self.log_cuts[1:] - self.log_cuts[:-1])).clamp(0, 1)
        share = torch.cat([torch.ones_like(applies), passed], 1) - torch.cat([passed, torch.zeros_like(applies)], 1)
        too_few = (self.log_cuts[0] - log_cycles[:, 0]).relu()
        sigma = ((share * sigma).sum(1) + too_few + _NO_SAY * (1 - applies[:, 0])).clamp(max=_NO_SAY)
        return torch.stack([(share * log_life).sum(1), sigma], dim=1)


class EarlyCurves(Network):
    """The linear model as a member of the ensemble."""

    input_names = ("early",)
    output_names = ("early_life",)

    def __init__(self) -> None:
        super().__init__()
        self.linear = EarlyLife()

    def forward(self, early: Tensor) -> tuple[Tensor]:
        return (self.linear(early),)

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        return float(np.exp(outputs[0][0]))


def _ridge(z: Array, log_life: Array, drift_spread: float, cut: int, recipe: Recipe) -> tuple[Array, Array, float]:
    """Fit standardised features, of which the drift was divided by `drift_spread`.

    Returns:
        The weights, a root of their covariance in units of the noise, and the noise that leave-one-out errors show.
    """
    used = [_DRIFT, *(column for name in recipe.signs for column in SIGNS[name])]
    x = z[:, used]
    # A drift from few cycles is mostly noise, so is not held to the law.
    strength = recipe.law_strength * min(cut / _CLEAR_DRIFT_CYCLES, 1.0) ** 4
    precision = np.r_[strength / drift_spread**2, np.full(len(used) - 1, _SHRINKAGE)]
    prior = np.r_[-drift_spread, np.zeros(len(used) - 1)]
    centred = log_life - log_life.mean()
    covariance = np.linalg.inv(x.T @ x + np.diag(precision))
    weights = np.zeros(z.shape[1])
    weights[used] = covariance @ (x.T @ centred + precision * prior)
    root = np.zeros((z.shape[1], z.shape[1]))
    root[np.ix_(used, used)] = np.linalg.cholesky(covariance).T
    leverage = np.sum((z @ root.T) ** 2, axis=1) + 1 / len(z)
    misses = (centred - z @ weights) / (1 - leverage)
    return weights, root, float(np.sqrt(np.mean(misses**2)))
