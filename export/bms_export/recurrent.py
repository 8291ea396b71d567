"""LSTMs and GRUs as one ONNX node a layer. Torch's exporter would fix their length to that of the example."""

import copy

import torch
from torch import Tensor, nn

from bms_training.models.base import Network

# Where ONNX's gates lie among torch's.
_GATE_ORDER = {"LSTM": (0, 3, 1, 2), "GRU": (1, 0, 2)}


class _Layer(nn.Module):
    weight: Tensor
    recurrence: Tensor
    bias: Tensor

    def __init__(self, source: nn.LSTM | nn.GRU, layer: int) -> None:
        super().__init__()
        self.kind, self.width, self.ways = source.mode, source.hidden_size, 1 + source.bidirectional

        def gates(name: str) -> Tensor:
            absent = torch.zeros(len(_GATE_ORDER[self.kind]) * self.width)
            ways = [getattr(source, f"{name}_l{layer}{way}", absent) for way in ("", "_reverse")[: self.ways]]
            return torch.stack([torch.cat([w.split(self.width)[at] for at in _GATE_ORDER[self.kind]]) for w in ways])

        self.register_buffer("weight", gates("weight_ih").detach())
        self.register_buffer("recurrence", gates("weight_hh").detach())
        self.register_buffer("bias", torch.cat([gates("bias_ih"), gates("bias_hh")], dim=1).detach())

    def forward(self, steps: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        length, batch = steps.shape[:2]
        states = 2 if self.kind == "LSTM" else 1
        settings: dict = {"hidden_size": self.width, "direction": "bidirectional" if self.ways == 2 else "forward"}
        output, *last = torch.onnx.ops.symbolic_multi_out(
            self.kind,
            (steps, self.weight, self.recurrence, self.bias, *([None, *state] if state else [])),
            settings | ({"linear_before_reset": 1} if self.kind == "GRU" else {}),
            dtypes=[steps.dtype] * (1 + states),
            shapes=[(length, self.ways, batch, self.width), *[(self.ways, batch, self.width)] * states],
        )
        return output.squeeze(1) if self.ways == 1 else torch.cat(output.unbind(1), dim=-1), last


class _Stack(nn.Module):
    """Called as the module that it stands in for. It computes nothing, and serves only to be exported."""

    def __init__(self, source: nn.LSTM | nn.GRU) -> None:
        super().__init__()
        self.batch_first, self.ways = source.batch_first, 1 + source.bidirectional
        self.hidden_size, self.num_layers = source.hidden_size, source.num_layers
        self.layers = nn.ModuleList(_Layer(source, layer) for layer in range(source.num_layers))

    def forward(self, steps: Tensor, hx: Tensor | tuple[Tensor, ...] | None = None) -> tuple[Tensor, object]:
        given = [] if hx is None else [hx] if isinstance(hx, Tensor) else list(hx)
        steps, ends = steps.transpose(0, 1) if self.batch_first else steps, []
        for at, layer in enumerate(self.layers):
            steps, last = layer(steps, [part[at * self.ways : (at + 1) * self.ways] for part in given])
            ends.append(last)
        state = tuple(torch.cat(parts) for parts in zip(*ends, strict=True))
        return steps.transpose(0, 1) if self.batch_first else steps, state if len(state) > 1 else state[0]


def with_onnx_recurrence(model: Network) -> Network:
    model = copy.deepcopy(model)
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.LSTM | nn.GRU):
                setattr(parent, name, _Stack(child))
    return model.eval()
