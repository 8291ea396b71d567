"""The two baselines of the Dynaformer paper, at sizes for one CPU core, with the same scaled context as ours."""

import torch
from torch import Tensor, nn

from bms_training.models.base import QuantileHead
from bms_training.models.eod.curve_base import CONTEXT_FEATURES, CurveNetwork, pick, scaled_context

_CONTEXT_POINTS = 48
_STRIDE = 16


class CurveLstm(CurveNetwork):
    """The encoder's last state starts the decoder, which takes 16 samples a step."""

    def __init__(self, width: int) -> None:
        super().__init__(2 * width)
        self.encoder = nn.LSTM(4 * CONTEXT_FEATURES, width, batch_first=True)
        self.decoder = nn.LSTM(_STRIDE + 1, width, batch_first=True)
        self.spread = nn.Linear(width, 4 * _STRIDE)
        self.head = QuantileHead(4, band_unit=0.03)

    def encode(self, context: Tensor) -> Tensor:
        state = self.encoder(scaled_context(context).unflatten(1, (-1, 4)).flatten(2))[1]
        return torch.cat(state, dim=-1).transpose(0, 1)

    def decode(self, encoded: Tensor, load: Tensor, at: Tensor | None = None) -> Tensor:
        steps = load.unflatten(2, (-1, _STRIDE)).flatten(1, 2)
        drawn_ah = steps.sum(2, keepdim=True).cumsum(1) * (self.step_s / 3600)
        state = tuple(part.contiguous() for part in encoded.transpose(0, 1).chunk(2, dim=-1))
        decoded = self.decoder(torch.cat([steps - 1.7, 2 * drawn_ah - 2], dim=-1), state)[0]
        return 3.5 + self.head(pick(self.spread(decoded).unflatten(2, (_STRIDE, 4)).flatten(1, 2), at))


class CurveFeedForward(CurveNetwork):
    """From the context, a time and one current to the voltage then. It knows only constant loads."""

    most_transitions = 0

    def __init__(self, width: int, layers: int) -> None:
        super().__init__(width)
        self.embed_context = nn.Linear(_CONTEXT_POINTS * CONTEXT_FEATURES, width)
        self.embed_query = nn.Linear(2, width)
        hidden = (part for _ in range(layers - 1) for part in (nn.Linear(width, width), nn.ReLU()))
        self.hidden = nn.Sequential(nn.ReLU(), *hidden)
        self.head = QuantileHead(width, band_unit=0.03)

    def encode(self, context: Tensor) -> Tensor:
        return self.embed_context(scaled_context(context).flatten(1)).unsqueeze(1)

    def decode(self, encoded: Tensor, load: Tensor, at: Tensor | None = None) -> Tensor:
        load_a = load.flatten(1)
        hours = torch.ones_like(load_a).cumsum(1) * (self.step_s / 3600)
        query = pick(torch.stack([4 * hours - 3, load_a - 1.7], dim=-1), at)
        return 3.5 + self.head(self.hidden(encoded + self.embed_query(query)))
