"""Dynaformer (Biggio et al.): an encoder reads the cell's age from 400 s, and a decoder turns a load into voltage."""

import math

import torch
from torch import Tensor, nn

from bms_runtime.eod.dynaformer_inputs import PATCH
from bms_training.models.base import QuantileHead, pinball, positions
from bms_training.models.eod.attention import Stack, sinusoids
from bms_training.models.eod.curve_base import CONTEXT_FEATURES, CurveNetwork, pick, scaled_context

_CONTEXT_TOKENS, _CONTEXT_PATCH = 6, 8
_LAGS_S = (12.0, 60.0, 250.0, 1000.0)
_POINT_FEATURES = 2 + len(_LAGS_S)


class PaperDynaformer(CurveNetwork):
    """As published, and a band that is learned beside the mean without changing it."""

    step_s, most_transitions = 2.0, 5

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__(width)
        self.width = width
        self.embed_context, self.embed_load = nn.Linear(2, width), nn.Linear(PATCH, width)
        self.encoder = Stack(width, heads, layers, 4 * width, dropout=0.1)
        self.decoder = Stack(width, heads, layers, 4 * width, dropout=0.1, reads=True)
        self.voltage, self.spread = nn.Linear(width, PATCH), nn.Linear(width, 2 * PATCH)
        self.head = QuantileHead(2, unit=0.0, band_unit=0.05)

    def encode(self, context: Tensor) -> Tensor:
        return self.encoder(self.embed_context(context[..., :2]) + sinusoids(context[..., 2] / self.step_s, self.width))

    def decode(self, encoded: Tensor, load: Tensor, at: Tensor | None = None) -> Tensor:
        mean_v, band_v = self._decode(encoded, load, None)
        return pick(mean_v + band_v, at)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        context, load, voltage_v, length = self.cropped(batch)
        used = torch.arange(voltage_v.shape[1], device=length.device) < length[:, None]
        mean_v, band_v = self._decode(self.encode(context), load, used[:, None, None, ::PATCH])
        return (mean_v[..., 0] - voltage_v)[used].square().mean() + pinball(mean_v.detach() + band_v, voltage_v, used)

    def _decode(self, encoded: Tensor, load: Tensor, allowed: Tensor | None) -> tuple[Tensor, Tensor]:
        place = sinusoids(torch.arange(load.shape[1], device=load.device), self.width)
        decoded = self.decoder(self.embed_load(load) + place, encoded, allowed)
        spread = self.spread(decoded.detach()).unflatten(2, (PATCH, 2)).flatten(1, 2)
        return 3.5 + self.voltage(decoded).float().flatten(1).unsqueeze(-1), self.head(spread)


class EdgeDynaformer(CurveNetwork):
    """Its decoder is causal, and each token sets up a small network from charge and recent load to voltage."""

    rates: Tensor  # At which each feature forgets, per sample.
    kernels: Tensor
    context_features = CONTEXT_FEATURES

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__(width)
        self.embed_context = nn.Sequential(
            nn.Linear(_CONTEXT_PATCH * self.context_features, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )
        self.context_positions = positions(_CONTEXT_TOKENS, width)
        self.encoder = Stack(width, heads, layers, 2 * width)
        self.embed_load = nn.Linear(4 * _POINT_FEATURES, width)
        self.decoder = Stack(width, heads, layers // 2, 2 * width, dropout=0.05, reads=True)
        self.gains = nn.Linear(width, 2 * _POINT_FEATURES)
        self.embed_cell, self.embed_token = nn.Linear(width, width), nn.Linear(width, width)
        self.embed_point = nn.Linear(2 * _POINT_FEATURES, width)
        self.points = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.head = QuantileHead(width, band_unit=0.03)
        self.register_buffer("rates", self.step_s / torch.tensor([math.inf, 1e-3, *_LAGS_S]), persistent=False)
        self.register_buffer("kernels", _kernels(self.rates, self.step_s), persistent=False)
        for quiet in (self.gains, self.embed_token):
            quiet.weight.data *= 0.1

    def scaled(self, context: Tensor) -> Tensor:
        return scaled_context(context)

    def encode(self, context: Tensor) -> Tensor:
        patches = self.scaled(context).unflatten(1, (-1, _CONTEXT_PATCH)).flatten(2)
        return self.encoder(self.embed_context(patches) + self.context_positions)

    def decode(self, encoded: Tensor, load: Tensor, at: Tensor | None = None) -> Tensor:
        order = torch.arange(load.shape[1], device=load.device)
        gap = order[:, None] - order
        with torch.autocast(load.device.type, enabled=False):  # Half precision cannot add up a whole discharge.
            features = self._features(load, gap)
        tokens = self.embed_load(features[:, :, PATCH // 4 - 1 :: PATCH // 4].flatten(2) - 1)
        decoded, cell = self.embed_token(self.decoder(tokens, encoded, gap >= 0)), encoded.mean(1, keepdim=True)
        features = pick(features.flatten(1, 2), at)
        if at is None:
            decoded = decoded.unsqueeze(2).expand(-1, -1, PATCH, -1).flatten(1, 2)
        else:
            decoded = pick(decoded, at // PATCH)
        # Capacity divides charge and resistance multiplies current, which a sum of the two learns slowly.
        scale, drop = (0.3 * self.gains(cell)).chunk(2, dim=-1)
        point = self.embed_point(torch.cat([features - 1, 3 * (features * scale.exp() - 1)], dim=-1))
        hidden = self.points(point + decoded + self.embed_cell(cell))
        return 3.5 + self.head(hidden) - (drop * features).sum(-1, keepdim=True)

    def _features(self, load: Tensor, gap: Tensor) -> Tensor:
        """Per sample: the charge drawn, the load, and its fading means."""
        added = load @ self.kernels[:PATCH, -1]
        fading = torch.exp((-(gap - 1) * PATCH * self.rates[:, None, None]).clamp(-30, 0)) * (gap > 0)
        carried = torch.einsum("fts,bsf->btf", fading, added)
        return (torch.cat([load, carried], dim=-1) @ self.kernels.flatten(1)).unflatten(2, (PATCH, -1))


class PlainDynaformer(EdgeDynaformer):
    """Its encoder takes voltage, current and time as the paper's does, and no slopes."""

    context_features = 3

    def scaled(self, context: Tensor) -> Tensor:
        return scaled_context(context)[..., : self.context_features]


def _kernels(rates: Tensor, step_s: float) -> Tensor:
    """From a token's load, and the features before it, to the features at each of its samples."""
    ago = (torch.arange(PATCH) - torch.arange(PATCH)[:, None]).unsqueeze(-1)
    gains = torch.where(rates > 0, -torch.expm1(-rates) / 1.7, step_s / 3600)
    own = torch.exp((-ago * rates).clamp(-30, 0)) * gains * (ago >= 0)
    kept = torch.exp((-torch.arange(1, PATCH + 1)[:, None] * rates).clamp(min=-30))
    return torch.cat([own, kept * torch.eye(len(rates)).unsqueeze(1)])
