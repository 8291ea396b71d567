"""ARCANA (Rahmanian et al.): an LSTM encoder and decoder with additive attention and quantile outputs."""

import torch
from torch import Tensor, nn

from bms_runtime.features.life import FUTURE_FEATURES, HISTORY_FEATURES
from bms_training.models.base import Network, QuantileHead


class Arcana(Network):
    """The decoder reads the known future conditions and not its own outputs, so errors do not compound."""

    input_names = ("history", "future")
    output_names = ("fade",)

    def __init__(self, width: int, attention_width: int) -> None:
        super().__init__()
        self.encoder = nn.LSTM(HISTORY_FEATURES, width, batch_first=True)
        self.skip = nn.Linear(HISTORY_FEATURES, width)
        self.norm = nn.LayerNorm(width)
        self.decoder = nn.LSTM(FUTURE_FEATURES + width, width, batch_first=True)
        self.query = nn.Linear(width, attention_width)
        self.key = nn.Linear(width, attention_width, bias=False)
        self.score = nn.Linear(attention_width, 1, bias=False)
        self.mix = nn.Sequential(nn.Linear(2 * width, width), nn.LeakyReLU(), nn.Dropout(0.03))
        self.head = QuantileHead(width, unit=2.0, band_unit=0.5)

    def forward(self, history: Tensor, future: Tensor) -> tuple[Tensor]:
        encoded, state = self.encoder(history)
        encoded = self.norm(encoded + self.skip(history))
        latest = encoded[:, -1:].expand(-1, future.shape[1], -1)
        decoded, _ = self.decoder(torch.cat([future, latest], dim=-1), state)
        energy = torch.tanh(self.query(decoded).unsqueeze(2) + self.key(encoded).unsqueeze(1))
        context = self.score(energy).squeeze(-1).softmax(-1) @ encoded
        return (self.head(self.mix(torch.cat([decoded, context], dim=-1))),)
