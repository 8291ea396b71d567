"""The thesis's decoder on our tokens. It reads its own last answer beside each."""

import torch
from torch import Tensor, nn

from bms_runtime.soc.inputs import TOKEN_FEATURES
from bms_runtime.util.arrays import Array
from bms_training.models.base import Network, QuantileHead, pinball, positions

_FEEDBACK_UNIT = 0.05


class SocPaperDecoder(Network):
    """`previous` holds, for each token, the median that the token before it got.

    Taught on the truth alone it would copy that input, and then drift. So by scheduled sampling it is more and
    more often given its own answers instead.
    """

    input_names = ("tokens", "previous")
    output_names = ("soc",)
    dropout = 0.05
    mask: Tensor
    embed: nn.Module

    def __init__(self, width: int, heads: int, layers: int, feed_forward: int, window: int) -> None:
        super().__init__()
        self.window = window
        self.embed = nn.Linear(TOKEN_FEATURES + 1, width)
        self.positions = positions(window, width)
        layer = nn.TransformerEncoderLayer(width, heads, feed_forward, self.dropout, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, layers, enable_nested_tensor=False)
        self.norm = nn.LayerNorm(width)
        self.head = QuantileHead(width, unit=0.05, band_unit=0.02)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(window), persistent=False)

    def forward(self, tokens: Tensor, previous: Tensor) -> tuple[Tensor]:
        hidden = self.layers(self._embedded(tokens, previous) + self.positions, mask=self.mask, is_causal=True)
        return (self.head(self.norm(hidden)),)

    def inputs(self, examples: dict[str, Array]) -> dict[str, Array]:
        return {"tokens": examples["tokens"], "previous": self.fed_back(torch.from_numpy(examples["tokens"])).numpy()}

    def predict(self, batch: dict[str, Tensor]) -> tuple[Tensor, ...]:
        """With no `previous` it runs free, as it does in use."""
        return super().predict(batch if "previous" in batch else batch | {"previous": self.fed_back(batch["tokens"])})

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        return float(outputs[0][-1, 1])

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        if not self.training:
            return super().loss(batch)
        tokens, previous = batch["tokens"], delayed(batch["target"])
        # A Transformer trains on all tokens at once, so its own answers come from passes before the one that counts.
        # The first starts from nothing, or the truth would seep through into them.
        with torch.no_grad():
            own = torch.zeros_like(previous)
            for _ in range(2):
                own = delayed(self(tokens, own)[0][..., 1] * is_real(tokens))
        sampled = torch.rand(len(tokens), 1, device=tokens.device) < 1.25 * self.progress
        return pinball(self(tokens, torch.where(sampled, own, previous))[0], batch["target"], batch["weight"])

    @torch.no_grad()
    def fed_back(self, tokens: Tensor) -> Tensor:
        """What `previous` is when it runs free. A token at a time, keeping what each layer has seen."""
        previous = tokens.new_zeros(len(tokens), self.window)
        seen = tokens.new_zeros(len(self.layers.layers), *previous.shape, self.positions.shape[1])
        for at in range(self.window - 1):
            hidden = self._embedded(tokens[:, at], previous[:, at]) + self.positions[at]
            for layer, past in zip(self.layers.layers, seen, strict=True):
                past[:, at] = layer.norm1(hidden)
                so_far = past[:, : at + 1]
                hidden = hidden + layer.self_attn(so_far[:, -1:], so_far, so_far, need_weights=False)[0][:, 0]
                hidden = hidden + layer.linear2(layer.activation(layer.linear1(layer.norm2(hidden))))
            previous[:, at + 1] = self.head(self.norm(hidden))[:, 1] * is_real(tokens[:, at])
        return previous

    @torch.no_grad()
    def attention(self, tokens: Tensor) -> list[Tensor]:
        """Each layer's weights when it runs free, as the mean of its heads."""
        hidden = self._embedded(tokens, self.fed_back(tokens)) + self.positions
        maps = []
        for layer in self.layers.layers:
            normal = layer.norm1(hidden)
            maps.append(layer.self_attn(normal, normal, normal, attn_mask=self.mask)[1])
            hidden = layer(hidden, self.mask)
        return maps

    def _embedded(self, tokens: Tensor, previous: Tensor) -> Tensor:
        return self.embed(torch.cat([tokens, previous.unsqueeze(-1) / _FEEDBACK_UNIT], dim=-1))


def delayed(values: Tensor) -> Tensor:
    return nn.functional.pad(values[:, :-1], (1, 0))


def is_real(tokens: Tensor) -> Tensor:
    return (tokens != 0).any(-1)
