"""State-of-charge networks that differ only in how a token learns of the others."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from bms_runtime.soc.inputs import TOKEN_FEATURES, WINDOW_TOKENS
from bms_runtime.util.arrays import Array
from bms_training.models.base import Network, QuantileHead, pinball, positions, transformer


class SocNetwork(Network):
    """Gives, for each token, the quantiles of the SoC less that token's base. It never reads its own answers."""

    input_names: ClassVar[tuple[str, ...]] = ("tokens",)
    output_names = ("soc",)
    window = WINDOW_TOKENS

    def __init__(self, width: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(TOKEN_FEATURES, 2 * width), nn.GELU(), nn.Linear(2 * width, width))
        self.head = QuantileHead(width, unit=0.05, band_unit=0.02)

    def mix(self, hidden: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, tokens: Tensor) -> tuple[Tensor]:
        return (self.head(self.mix(self.embed(tokens))),)

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        return float(outputs[0][-1, 1])


class SocDecoder(SocNetwork):
    """A Transformer with causal attention."""

    mask: Tensor

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__(width)
        self.positions = positions(self.window, width)
        self.layers = transformer(width, heads, layers)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(self.window), persistent=False)

    def mix(self, hidden: Tensor) -> Tensor:
        return self.layers(hidden + self.positions, mask=self.mask, is_causal=True)


class SocEncoder(SocDecoder):
    """Attention runs both ways, so only the last token's answer is causal, and only that is trained."""

    def mix(self, hidden: Tensor) -> Tensor:
        return self.layers(hidden + self.positions)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        return pinball(self.predict(batch)[0][:, -1], batch["target"][:, -1], batch["weight"][:, -1])


class _FeedForward(nn.Sequential):
    def __init__(self, width: int) -> None:
        super().__init__(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width))


class ResidualSocNetwork(SocNetwork):
    """Layers of a causal mixer and a feed-forward block, each with a skip around it."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__(width)
        self.mixers = nn.ModuleList(nn.Sequential(nn.LayerNorm(width), self.mixer(width)) for _ in range(layers))
        self.blocks = nn.ModuleList(_FeedForward(width) for _ in range(layers))
        self.norm = nn.LayerNorm(width)

    def mixer(self, width: int) -> nn.Module:
        raise NotImplementedError

    def mix(self, hidden: Tensor) -> Tensor:
        for mixer, block in zip(self.mixers, self.blocks, strict=True):
            hidden = hidden + mixer(hidden)
            hidden = hidden + block(hidden)
        return self.norm(hidden)


class _Lstm(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(width, width, batch_first=True)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.lstm(hidden)[0]


class _S4d(nn.Module):
    """Gu et al.'s diagonal state space, as its convolution kernel. In real numbers, as ONNX has no others."""

    _MODES = 8
    ago: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.log_step = nn.Parameter(torch.empty(width, 1, 1).uniform_(math.log(0.02), math.log(0.5)))
        self.log_decay = nn.Parameter(torch.full((width, self._MODES, 1), math.log(0.5)))
        self.frequency = nn.Parameter(math.pi * torch.arange(self._MODES).repeat(width, 1).unsqueeze(-1))
        self.readout = nn.Parameter(torch.randn(2, width, self._MODES, 1) / math.sqrt(self._MODES))
        self.out = nn.Sequential(nn.GELU(), nn.Linear(width, width))
        steps = torch.arange(WINDOW_TOKENS)
        self.register_buffer("ago", steps - steps[:, None], persistent=False)

    def forward(self, hidden: Tensor) -> Tensor:
        step = self.log_step.exp()
        time = step * self.ago[0]
        waves = self.readout[0] * (self.frequency * time).cos() + self.readout[1] * (self.frequency * time).sin()
        kernel = (step * (-self.log_decay.exp() * time).exp() * waves).sum(1)
        mixed = hidden.permute(2, 0, 1).contiguous() @ (kernel[:, self.ago.clamp(min=0)] * (self.ago >= 0))
        return self.out(mixed.permute(1, 2, 0) + hidden)


class _Multires(nn.Module):
    """Shi et al.'s wavelet tree: one pair of two-tap filters, applied at doubling dilations."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.depth = math.ceil(math.log2(WINDOW_TOKENS))
        self.low = nn.Parameter(0.5 + 0.1 * torch.randn(2, width))
        self.high = nn.Parameter(torch.tensor([[0.5], [-0.5]]) + 0.1 * torch.randn(2, width))
        self.shares = nn.Parameter(0.4 * torch.randn(self.depth + 2, width))
        self.out = nn.Sequential(nn.GELU(), nn.Linear(width, width))

    def forward(self, hidden: Tensor) -> Tensor:
        mixed, coarse = self.shares[-1] * hidden, hidden
        for level in range(self.depth):
            earlier = nn.functional.pad(coarse[:, : -(2**level)], (0, 0, 2**level, 0))
            high = self.shares[level] * self.high
            mixed = mixed + high[0] * coarse + high[1] * earlier
            coarse = self.low[0] * coarse + self.low[1] * earlier
        return self.out(mixed + self.shares[-2] * coarse)


class SocLstm(ResidualSocNetwork):
    def mixer(self, width: int) -> nn.Module:
        return _Lstm(width)


class SocS4d(ResidualSocNetwork):
    def mixer(self, width: int) -> nn.Module:
        return _S4d(width)


class SocMultires(ResidualSocNetwork):
    def mixer(self, width: int) -> nn.Module:
        return _Multires(width)
