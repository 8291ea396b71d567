"""The thesis's decoder as published: voltage, current, temperature and its own last SoC in, and the SoC out."""

import math

import torch
from torch import Tensor, nn

from bms_runtime.soc.inputs import RAW_FEATURES
from bms_runtime.util.arrays import Array
from bms_training.models.base import QuantileHead, pinball
from bms_training.models.soc_paper import SocPaperDecoder, delayed, is_real

_CARRIED_SIGMAS = (0.02, 0.3)  # The error of the SoC that a window takes over from the one before.
_FROM_NOTHING_SHARE = 0.3


class SocRawDecoder(SocPaperDecoder):
    """Taught with the true last SoC it would copy that, and then drift. So it is taught on its own answers.

    Those come from a pass before the one that counts, which is given the truth with an error that lasts.
    """

    dropout = 0.0
    centre: Tensor
    spread: Tensor

    def __init__(self, width: int, heads: int, layers: int, feed_forward: int, window: int) -> None:
        super().__init__(width, heads, layers, feed_forward, window)
        self.embed = nn.Sequential(nn.Linear(RAW_FEATURES + 2, 2 * width), nn.GELU(), nn.Linear(2 * width, width))
        self.head = QuantileHead(width, unit=0.3, band_unit=0.05)
        self.head.linear.bias.data[1] = 0.5 / 0.3
        self.register_buffer("centre", torch.zeros(RAW_FEATURES))
        self.register_buffer("spread", torch.ones(RAW_FEATURES))

    def standardise(self, tokens: Array) -> None:
        """To the examples of a stage, so that one chemistry's weights are of use for another's voltages."""
        rows = torch.from_numpy(tokens[:, -1])
        self.centre.copy_(rows.mean(0))
        self.spread.copy_(rows.std(0).clamp(min=1e-3))

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        if not self.training:
            return super().loss(batch)
        tokens = batch["tokens"]
        real = is_real(tokens)
        with torch.no_grad():
            sigma = tokens.new_empty(len(tokens), 1).uniform_(*map(math.log, _CARRIED_SIGMAS)).exp()
            carried = (batch["target"] + sigma * torch.randn_like(sigma)).clamp(0, 1)
            # A log that begins within the window has nothing to take over.
            carried *= real[:, :1] & (torch.rand_like(sigma) > _FROM_NOTHING_SHARE)
            own = self(tokens, delayed(carried))[0][..., 1] * real
            # The first pass has no earlier one, so some examples must do without.
            first = torch.rand_like(sigma) < _FROM_NOTHING_SHARE
            previous = delayed(torch.where(first, carried, own))
        return pinball(self(tokens, previous)[0], batch["target"], batch["weight"])

    def _embedded(self, tokens: Tensor, previous: Tensor) -> Tensor:
        real = is_real(tokens).unsqueeze(-1)
        previous = previous.unsqueeze(-1)
        told = (previous != 0).float()
        return self.embed(torch.cat([(tokens - self.centre) / self.spread * real, (4 * previous - 2) * told, told], -1))
