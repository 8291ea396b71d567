"""A linear model of life from the early Q(V) curves of LFP cells, after Severson et al.

With a few dozen cells to learn from, it beats the networks, above all for lives longer than most of those.
"""

from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from bms_runtime.life.qv_features import EARLY_FEATURES
from bms_runtime.util.arrays import Array

CUTS = (10, 20, 30, 45, 70, 100)  # It is fitted anew for each of these counts of cycles.
LEAST_CELLS = 12
_FEATURES = EARLY_FEATURES - 2
# Charge rate, the size of the curves' drift, capacity, the drift by voltage, and the curves' shape:
# how many features each has, and a weak and a strong prior for their weights.
_GROUPS = ((1, 0.3, 1.2), (1, 0.2, 2.0), (3, 0.15, 0.6), (10, 0.07, 0.4), (5, 0.07, 0.4))
_SHAPE = slice(-5, None)
_USUAL_SIGMAS = 3.0
_NO_SAY = 20.0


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

    def fit(self, signs: Array, life_cycles: Array) -> None:
        """`signs` has, for each of `CUTS`, a row of `early_signs` per cell."""
        for at, rows in enumerate(signs[:, :, 3:]):
            centre, spread = rows.mean(axis=0), rows.std(axis=0) + 1e-6
            weights, covariance_root, sigma = _bayesian_ridge((rows - centre) / spread, np.log(life_cycles))
            fitted = (centre, 1 / spread, weights, covariance_root, [np.log(life_cycles).mean(), sigma])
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


def _bayesian_ridge(z: Array, target: Array) -> tuple[Array, Array, float]:
    """Averaged over the groups' priors by their evidence.

    The weights, a root of their covariance in units of the noise, and the noise that leave-one-out errors show.
    """
    centred, fits = target - target.mean(), []
    for priors in product(*(group[1:] for group in _GROUPS)):
        variance = np.repeat(priors, [group[0] for group in _GROUPS]) ** 2
        kernel = (z * variance) @ z.T + 100 + np.eye(len(z))
        inverse, covariance = np.linalg.inv(kernel), np.linalg.inv(z.T @ z + np.diag(1 / variance))
        evidence = -(len(z) * np.log(centred @ inverse @ centred) + np.linalg.slogdet(kernel)[1]) / 2
        fits.append((evidence, covariance @ z.T @ centred, covariance, inverse @ centred / np.diag(inverse)))
    evidences, *parts = map(np.array, zip(*fits, strict=True))
    weights, covariance, misses = (np.average(p, axis=0, weights=np.exp(evidences - evidences.max())) for p in parts)
    root = np.linalg.cholesky(covariance).T
    return weights, root, float(np.sqrt(np.mean(misses**2 / (1 + np.sum((z @ root.T) ** 2, axis=1)))))
