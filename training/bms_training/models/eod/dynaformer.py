"""Dynaformer (Biggio et al.): an encoder reads the cell's condition, a decoder reads the load ahead."""

import torch
from torch import Tensor, nn

from bms_runtime.features.eod import (
    CONTEXT_FEATURES,
    CONTEXT_POINTS,
    LOAD_FEATURES,
    LOAD_POINTS,
    STATE_FEATURES,
)
from bms_training.models.base import Network, QuantileHead, pinball, positions, transformer

_CONTEXT_PATCH, _LOAD_PATCH = 8, 8
_VOLTAGE_WEIGHT = 0.1


class Dynaformer(Network):
    """Each load token gives a piece of the voltage curve. One more token gives the quantiles of the end."""

    input_names = ("context", "state", "load")
    output_names = ("end", "voltage_correction_v")

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__()
        self.embed_context = nn.Linear(_CONTEXT_PATCH * CONTEXT_FEATURES, width)
        self.embed_state = nn.Sequential(nn.Linear(STATE_FEATURES, 2 * width), nn.GELU(), nn.Linear(2 * width, width))
        self.embed_load = nn.Linear(_LOAD_PATCH * LOAD_FEATURES, width)
        self.context_positions = positions(CONTEXT_POINTS // _CONTEXT_PATCH + 1, width)
        self.load_positions = positions(LOAD_POINTS // _LOAD_PATCH + 1, width)
        self.encoder = transformer(width, heads, layers)
        layer = nn.TransformerDecoderLayer(width, heads, 2 * width, 0.0, batch_first=True, norm_first=True)
        self.decoder = nn.TransformerDecoder(layer, layers, nn.LayerNorm(width))
        self.head = QuantileHead(width, unit=0.2, band_unit=0.1)
        self.voltage = nn.Linear(width, _LOAD_PATCH)

    def forward(self, context: Tensor, state: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        condition = self.embed_state(state).unsqueeze(1)
        past = self.embed_context(context.unflatten(1, (-1, _CONTEXT_PATCH)).flatten(2))
        ahead = self.embed_load(load.unflatten(1, (-1, _LOAD_PATCH)).flatten(2))
        encoded = self.encoder(torch.cat([condition, past], dim=1) + self.context_positions)
        decoded = self.decoder(torch.cat([condition, ahead], dim=1) + self.load_positions, encoded)
        return self.head(decoded[:, 0]), 0.1 * self.voltage(decoded[:, 1:]).flatten(1)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        end, correction_v = self.predict(batch)
        known = batch["voltage_weight"]
        error_v = ((correction_v - batch["voltage_target"]).abs() * known).sum() / known.sum().clamp(min=1)
        return pinball(end, batch["target"], batch["weight"]) + _VOLTAGE_WEIGHT * error_v
