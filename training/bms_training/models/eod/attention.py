"""A transformer layer that exports with a free length, in operators that TensorRT has."""

import math

import torch
from torch import Tensor, nn


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key_value, self.out = (
            nn.Linear(width, width),
            nn.Linear(width, 2 * width),
            nn.Linear(width, width),
        )

    def forward(self, tokens: Tensor, source: Tensor, allowed: Tensor | None = None) -> Tensor:
        query = self.query(tokens).unflatten(2, (self.heads, -1)).transpose(1, 2)
        key, value = self.key_value(source).unflatten(2, (2 * self.heads, -1)).transpose(1, 2).chunk(2, dim=1)
        scores = query @ key.transpose(2, 3) * query.shape[-1] ** -0.5
        if allowed is not None:
            scores = torch.where(allowed, scores, -1e4)
        return self.out((scores.softmax(-1) @ value).transpose(1, 2).flatten(2))


class Layer(nn.Module):
    """A decoder's layer `reads` the encoder's tokens too."""

    def __init__(self, width: int, heads: int, inner: int, dropout: float, reads: bool) -> None:
        super().__init__()
        self.own = Attention(width, heads)
        self.other = Attention(width, heads) if reads else None
        self.feed = nn.Sequential(nn.Linear(width, inner), nn.ReLU(), nn.Linear(inner, width))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2 + reads))
        self.dropout = nn.Dropout(dropout)

    def forward(self, tokens: Tensor, encoded: Tensor | None, allowed: Tensor | None) -> Tensor:
        normal = self.norms[0](tokens)
        tokens = tokens + self.dropout(self.own(normal, normal, allowed))
        if self.other is not None:
            tokens = tokens + self.dropout(self.other(self.norms[2](tokens), encoded))
        return tokens + self.dropout(self.feed(self.norms[1](tokens)))


class Stack(nn.Module):
    def __init__(
        self, width: int, heads: int, layers: int, inner: int, dropout: float = 0.0, reads: bool = False
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Layer(width, heads, inner, dropout, reads) for _ in range(layers))
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, encoded: Tensor | None = None, allowed: Tensor | None = None) -> Tensor:
        for layer in self.layers:
            tokens = layer(tokens, encoded, allowed)
        return self.norm(tokens)


def sinusoids(position: Tensor, width: int) -> Tensor:
    rates = torch.exp(torch.arange(width // 2, device=position.device) * (-2 * math.log(10_000) / width))
    angle = position.unsqueeze(-1) * rates
    return torch.cat([angle.sin(), angle.cos()], dim=-1)
