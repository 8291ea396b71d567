"""What the life networks have in common: a sense of pace, their losses, and how a user reads them."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bms_runtime.life.inputs import (
    FUTURE_FEATURES,
    HISTORY_NAMES,
    MAX_FADE,
    STATIC_FEATURES,
    anchor_fade,
    encode_fade,
    standing,
)
from bms_runtime.life.network import read_outputs
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.models.base import Network, QuantileHead, pinball

CLOCK_FEATURES = FUTURE_FEATURES + 5
_OTHERS_WEIGHT = 0.1
_OUTLINE_STEPS = 4
_CEILING = float(encode_fade(np.array(MAX_FADE))) - 1e-3


class LifeNetwork(Network):
    quantity: ClassVar[str]
    overview: "Overview"

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        """Cycles until the end of life; or until three more points have gone, if that is later."""
        age, soh = standing(inputs["static"])
        return age * float(np.exp(read_outputs(self.quantity, outputs).paths.log_left(anchor_fade(soh))[1]))


class Overview(nn.Module):
    """The static features and an outline of the record; and from them, the log of the ages left at the recent rates."""

    reads: ClassVar[tuple[str, ...]] = ("history", "static")

    def __init__(self, width: int, static_features: int = STATIC_FEATURES) -> None:
        super().__init__()
        inputs = static_features + _OUTLINE_STEPS * len(HISTORY_NAMES)
        self.layers = nn.Sequential(nn.Linear(inputs, 2 * width), nn.SiLU(), nn.Linear(2 * width, width), nn.SiLU())
        self.pace = QuantileHead(width, unit=2.0, band_unit=0.5)

    def forward(self, history: Tensor, static: Tensor) -> tuple[Tensor, Tensor]:
        outline = history.unflatten(1, (_OUTLINE_STEPS, -1)).mean(2).flatten(1)
        summary = self.layers(torch.cat([static, outline], dim=1))
        return summary, self.pace(summary)


class Pace(Network):
    """An `Overview` by itself. A step costs a twentieth of a whole network's, so it learns first, from many more."""

    def __init__(self, overview: Overview) -> None:
        super().__init__()
        self.overview = overview

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        return pace_loss(self.overview(*(batch[name] for name in self.overview.reads))[1], batch)


class Clock(nn.Module):
    """Tells a decoder how much of the life that is left each future step has used.

    A step at a higher rate uses more by construction, so the effect of a plan has the right sign where data is thin.
    """

    def __init__(self) -> None:
        super().__init__()
        self.power_slope, self.power_base = nn.Parameter(torch.ones(2)), nn.Parameter(torch.tensor([0.0, -1.0]))

    def forward(self, log_left: Tensor, future: Tensor) -> Tensor:
        """The future steps with the clock's features added."""
        log_rate, change = future[..., 2:4], future[..., 4:6]
        power = nn.functional.softplus(self.power_base + self.power_slope * (log_rate - change / 2))
        # Scaled down so that the sum stays within half precision.
        worn = torch.exp(2 * future[..., 1] + (power * change).sum(-1).clamp(-3, 3) - 1).cumsum(1)
        used = (torch.log(worn) + 1).unsqueeze(-1) - log_left.unsqueeze(1)
        return torch.cat([future, used / 2, torch.tanh(used[..., 1:2]), used[..., 1:2].clamp(max=0.7).exp()], dim=-1)


def fade_loss(quantiles: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """Masked pinball loss. Where the truth is past `MAX_FADE`, so may a forecast be."""
    target, levels = batch["target"].unsqueeze(-1), quantiles.new_tensor(QUANTILES)
    error = target - quantiles
    error = torch.where(target > _CEILING, error.clamp(min=0), error)
    loss = torch.maximum(levels * error, (levels - 1) * error).mean(-1)
    # Most of all up to the end of life. By the forecast, as a weight that follows the truth would bias the quantiles.
    beyond = quantiles.detach().mean(-1) - batch["anchor"][:, None]
    weight = batch["weight"] * (1 + 2 * torch.exp(-(beyond**2) / torch.where(beyond > 0, 0.3, 2.0)))
    return (loss * weight).sum() / weight.sum().clamp(min=1e-6)


def others_loss(quantiles: Tensor, batch: dict[str, Tensor]) -> Tensor:
    count = quantiles.shape[2]
    return _OTHERS_WEIGHT * pinball(quantiles, batch["others"][..., :count], batch["others_weight"][..., :count])


def pace_loss(log_left: Tensor, batch: dict[str, Tensor]) -> Tensor:
    return pinball(log_left, *batch["log_left"].unbind(1))
