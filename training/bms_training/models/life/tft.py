"""A Temporal Fusion Transformer (Lim et al.) with its forecasting head left off."""

import torch
from torch import Tensor, nn

from bms_training.models.life.arcana import MultiHead


class _Gate(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear, self.norm = nn.Linear(width, 2 * width), nn.LayerNorm(width)

    def forward(self, change: Tensor, skip: Tensor) -> Tensor:
        value, gate = self.linear(change).chunk(2, dim=-1)
        return self.norm(skip + value * torch.sigmoid(gate))


class _GatedResidual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear, self.context, self.gate = (
            nn.Linear(width, width),
            nn.Linear(width, width, bias=False),
            _Gate(width),
        )

    def forward(self, values: Tensor, context: Tensor) -> Tensor:
        return self.gate(nn.functional.elu(self.linear(values) + self.context(context)), values)


class _VariableSelection(nn.Module):
    """Each variable has its own embedding; each step weighs them by itself and by the static context."""

    def __init__(self, variables: int, width: int) -> None:
        super().__init__()
        self.scale, self.offset = (nn.Parameter(torch.randn(variables, width) * size) for size in (2.0, 0.5))
        self.step, self.context = nn.Linear(variables, width), nn.Linear(width, width, bias=False)
        self.choice = nn.Linear(width, variables)

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        weights = self.choice(nn.functional.elu(self.step(steps) + self.context(context))).softmax(-1)
        return (weights * steps) @ self.scale + weights @ self.offset


class TemporalFusion(nn.Module):
    """`static` is the encoding of the static features, which steers every stage."""

    def __init__(self, variables: int, width: int, layers: int) -> None:
        super().__init__()
        self.selection = _VariableSelection(variables, width)
        self.start = nn.Linear(width, 2 * layers * width)
        self.lstm, self.lstm_gate = nn.LSTM(width, width, layers, batch_first=True), _Gate(width)
        self.enrichment, self.attention = _GatedResidual(width), MultiHead(width)
        self.attention_gate, self.last = _Gate(width), _GatedResidual(width)
        self.layers = layers

    def forward(self, steps: Tensor, static: Tensor) -> Tensor:
        context = static.unsqueeze(1)
        chosen = self.selection(steps, context)
        start = torch.tanh(self.start(context[:, 0])).unflatten(-1, (2 * self.layers, -1)).transpose(0, 1).contiguous()
        local = self.lstm_gate(self.lstm(chosen, (start[: self.layers], start[self.layers :]))[0], chosen)
        enriched = self.enrichment(local, context)
        # The latest step attends to all, which pools them.
        pooled = self.attention_gate(self.attention(enriched[:, -1:], enriched)[0], enriched[:, -1:])
        return self.last(pooled, context)[:, 0]
