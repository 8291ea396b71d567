"""What the loop and the exporter need of every network."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from bms_runtime.util.arrays import QUANTILES, Array


class QuantileHead(nn.Module):
    """10, 50 and 90 % quantiles that cannot cross. Calibration sets `band_scale`, and it is exported."""

    band_scale: Tensor

    def __init__(self, width: int, unit: float = 1.0, band_unit: float = 1.0) -> None:
        super().__init__()
        self.linear = nn.Linear(width, 3)
        self.unit, self.band_unit = unit, band_unit
        self.register_buffer("band_scale", torch.ones(2))  # Of the lower half and the upper one.

    def forward(self, hidden: Tensor) -> Tensor:
        raw = self.linear(hidden).float()
        median = raw[..., 1:2] * self.unit
        spread = nn.functional.softplus(raw) * self.band_unit
        below, above = spread[..., :1] * self.band_scale[0], spread[..., 2:] * self.band_scale[1]
        return torch.cat([median - below, median, median + above], dim=-1)


class Network(nn.Module):
    """The first output holds the quantiles of the examples' `target`."""

    input_names: ClassVar[tuple[str, ...]]
    output_names: ClassVar[tuple[str, ...]]
    # By input, the axes whose length stays free in the exported graph. Axes of one name have one length.
    variable_axes: ClassVar[dict[str, dict[int, str]]] = {}
    head: QuantileHead
    progress = 0.0  # The share of the stage that is done, which the loop sets for losses that follow a schedule.

    def inputs(self, examples: dict[str, Array]) -> dict[str, Array]:
        """What the exported network would be given for these examples."""
        return {name: examples[name] for name in self.input_names}

    def predict(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        return self(*(batch[name] for name in self.input_names))

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        """What a user would be told for one example: SoC, or a number in proportion to EoD or RUL."""
        raise NotImplementedError

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        return pinball(self.predict(batch)[0], batch["target"], batch["weight"])


def pinball(quantiles: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    levels = quantiles.new_tensor(QUANTILES)
    error = target.unsqueeze(-1) - quantiles
    loss = torch.maximum(levels * error, (levels - 1) * error).mean(-1)
    return (loss * weight).sum() / weight.sum().clamp(min=1e-6)


def transformer(width: int, heads: int, layers: int) -> nn.TransformerEncoder:
    layer = nn.TransformerEncoderLayer(width, heads, 2 * width, 0.0, batch_first=True, norm_first=True)
    return nn.TransformerEncoder(layer, layers, nn.LayerNorm(width), enable_nested_tensor=False)


def positions(tokens: int, width: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(tokens, width) * 0.1)
