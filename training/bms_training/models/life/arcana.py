"""ARCANA (Rahmanian et al.): an LSTM encoder and decoder with attention, and quantiles of three quantities."""

import math

import torch
from torch import Tensor, nn

from bms_runtime.life.inputs import HISTORY_NAMES
from bms_training.models.base import QuantileHead
from bms_training.models.life.shared import (
    CLOCK_FEATURES,
    Clock,
    LifeNetwork,
    Overview,
    fade_loss,
    others_loss,
    pace_loss,
)

_SEGMENTS, _SEGMENT_DECAY, _FORCED_SHARE = 3, 0.5, 0.4
_DRAFT_WEIGHT = 0.3


def teacher_forcing_ratio(progress: float) -> float:
    """The paper's schedule: ever shorter segments, in each of which the ratio falls in a straight line to 0.

    They fill the first part of training only, so that the weights kept have learned to do without the truth.
    """
    lengths = [math.exp(-_SEGMENT_DECAY * segment) for segment in range(_SEGMENTS)]
    into = progress / _FORCED_SHARE * sum(lengths)
    for length in lengths:
        if into < length:
            return 0.5 * length * (1 - into / length)
        into -= length
    return 0.0


class _Additive(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.query, self.key = nn.Linear(width, width // 8), nn.Linear(width, width // 8, bias=False)
        self.score = nn.Linear(width // 8, 1, bias=False)

    def forward(self, decoded: Tensor, encoded: Tensor) -> tuple[Tensor, Tensor]:
        energy = torch.tanh(self.query(decoded).unsqueeze(2) + self.key(encoded).unsqueeze(1))
        weights = self.score(energy).squeeze(-1).softmax(-1)
        return weights @ encoded, weights


class MultiHead(nn.Module):
    """Gives the weights too, as the mean over its heads."""

    def __init__(self, width: int, heads: int = 4) -> None:
        super().__init__()
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))
        self.heads = heads

    def forward(self, asking: Tensor, asked: Tensor) -> tuple[Tensor, Tensor]:
        query, key, value = (
            part.unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for part in (self.query(asking), self.key(asked), self.value(asked))
        )
        weights = (query @ key.transpose(2, 3) / math.sqrt(query.shape[-1])).softmax(-1)
        return self.out((weights @ value).transpose(1, 2).flatten(2)), weights.mean(1)


class _Encoder(nn.Module):
    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(len(HISTORY_NAMES), width, layers, batch_first=True)
        self.skip, self.norm = nn.Linear(len(HISTORY_NAMES), width), nn.LayerNorm(width)

    def forward(self, history: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        encoded, state = self.lstm(history)
        return self.norm(encoded + self.skip(history)), state


class Arcana(LifeNetwork):
    """Each step of the decoder reads the fade of the step before: the truth if forced, or else a draft of its own.

    The draft is made for all steps at once, so the decoder is one LSTM call and not a loop.
    """

    quantity = "arcana"
    input_names = ("history", "static", "future")
    output_names = ("fade", "efficiency_and_relaxation", "attention")
    attention_kind: type[nn.Module] = _Additive

    def __init__(self, width: int, layers: int, window: int) -> None:
        super().__init__()
        self.encoder, self.overview, self.clock = _Encoder(width, layers), Overview(width), Clock()
        self.ahead, self.summary = nn.Linear(CLOCK_FEATURES, width // 2), nn.Linear(width, width // 2)
        self.draft = nn.Linear(width // 2, 1)
        self.decoder = nn.LSTM(width // 2 + 1, width, layers, batch_first=True)
        self.attention = self.attention_kind(width)
        self.dropout = nn.Dropout(0.05)
        self.mix = nn.Sequential(nn.Linear(2 * width, width), nn.LeakyReLU())
        self.head = QuantileHead(width, unit=2.0, band_unit=0.5)
        self.other_heads = nn.ModuleList(QuantileHead(width, band_unit=0.5) for _ in range(2))

    def forward(self, history: Tensor, static: Tensor, future: Tensor) -> tuple[Tensor, ...]:
        return self._run(history, static, future, None)[:3]

    def _run(self, history: Tensor, static: Tensor, future: Tensor, truth: Tensor | None) -> tuple[Tensor, ...]:
        (encoded, state), (summary, log_left) = self.encoder(history), self.overview(history, static)
        steps = nn.functional.silu(
            self.ahead(self.clock(log_left, future)) + self.summary(self.dropout(summary)).unsqueeze(1)
        )
        fed = draft = 2 * self.draft(steps)
        if truth is not None:
            forced = torch.rand(len(truth), 1, 1, device=truth.device) < teacher_forcing_ratio(self.progress)
            fed = torch.where(forced, truth.unsqueeze(-1), draft)
        before = torch.cat([torch.zeros_like(fed[:, :1]), fed[:, :-1]], dim=1)
        decoded, _ = self.decoder(torch.cat([steps, before / 2], dim=-1), state)
        context, weights = self.attention(decoded, encoded)
        hidden = self.mix(torch.cat([decoded, context], dim=-1))
        others = torch.stack([head(hidden) for head in self.other_heads], dim=2)
        return self.head(hidden), others, weights, draft, log_left

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        truth = batch["target"] if self.training else None
        fade, others, _, draft, log_left = self._run(batch["history"], batch["static"], batch["future"], truth)
        main = fade_loss(fade, batch) + others_loss(others, batch)
        return main + _DRAFT_WEIGHT * fade_loss(draft, batch) + pace_loss(log_left, batch)


class MultiheadArcana(Arcana):
    attention_kind = MultiHead
