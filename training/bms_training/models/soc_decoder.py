"""The decoder-only state-of-charge Transformer."""

from torch import Tensor, nn

from bms_runtime.features.soc import TOKEN_FEATURES, WINDOW_TOKENS
from bms_training.models.base import Network, QuantileHead, positions, transformer


class SocDecoder(Network):
    """Causal attention over measurements alone. It never reads its own SoC, so it cannot drift."""

    input_names = ("tokens",)
    output_names = ("soc",)
    mask: Tensor

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(TOKEN_FEATURES, width), nn.GELU(), nn.Linear(width, width))
        self.positions = positions(WINDOW_TOKENS, width)
        self.layers = transformer(width, heads, layers)
        self.head = QuantileHead(width, unit=0.2, band_unit=0.02)
        mask = nn.Transformer.generate_square_subsequent_mask(WINDOW_TOKENS)
        self.register_buffer("mask", mask, persistent=False)

    def forward(self, tokens: Tensor) -> tuple[Tensor]:
        hidden = self.layers(self.embed(tokens) + self.positions, mask=self.mask, is_causal=True)
        return (self.head(hidden) + 0.5,)
