"""The thesis's other recurrent networks: the LSTM with refined gates, the Grid LSTM, and the two together."""

import torch
from torch import Tensor, nn

from bms_runtime.soc.inputs import WINDOW_TOKENS
from bms_training.models.soc import ResidualSocNetwork, SocNetwork


class _LstmGates(nn.Module):
    """From four sums and the old memory to the output and the new memory."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.forget_bias = nn.Parameter(torch.ones(width))

    def forward(self, sums: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        forget, update, candidate, output = sums.chunk(4, dim=-1)
        memory = (forget + self.forget_bias).sigmoid() * memory + update.sigmoid() * candidate.tanh()
        return output.sigmoid() * memory.tanh(), memory


class _UrGates(nn.Module):
    """Gu et al.'s: the forget gates start uniform, and a refine gate in place of the input gate moves them on."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.forget_bias = nn.Parameter(torch.empty(width).uniform_(1 / width, 1 - 1 / width).logit())

    def forward(self, sums: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        forget, refine, candidate, output = sums.chunk(4, dim=-1)
        forget = (forget + self.forget_bias).sigmoid()
        refine = (refine - self.forget_bias).sigmoid()
        kept = forget * (forget + 2 * refine * (1 - forget))
        memory = kept * memory + (1 - kept) * candidate.tanh()
        return output.sigmoid() * memory.tanh(), memory


class _UrLstm(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_input = nn.Linear(width, 4 * width)
        self.from_output = nn.Linear(width, 4 * width, bias=False)
        self.gates = _UrGates(width)

    def forward(self, hidden: Tensor) -> Tensor:
        output = torch.zeros_like(hidden[:, 0])
        memory = output
        outputs = []
        for sums in self.from_input(hidden).unbind(1):
            output, memory = self.gates(sums + self.from_output(output), memory)
            outputs.append(output)
        return torch.stack(outputs, dim=1)


class SocUrLstm(ResidualSocNetwork):
    def mixer(self, width: int) -> nn.Module:
        return _UrLstm(width)


class _GridLayer(nn.Module):
    """Each block reads the outputs from before and from below, and has a memory along time and one along depth."""

    def __init__(self, width: int, gates: type[nn.Module]) -> None:
        super().__init__()
        self.time_from_below = nn.Linear(width, 4 * width)
        self.time_from_before = nn.Linear(width, 4 * width, bias=False)
        self.depth = nn.Linear(2 * width, 4 * width)
        self.time_gates = gates(width)
        self.depth_gates = gates(width)

    def forward(self, below: Tensor, depth_memory: Tensor) -> tuple[Tensor, Tensor]:
        output = torch.zeros_like(below[:, 0])
        memory = output
        before = [output]
        for sums in self.time_from_below(below).unbind(1)[: WINDOW_TOKENS - 1]:
            output, memory = self.time_gates(sums + self.time_from_before(output), memory)
            before.append(output)
        # No block's depth feeds the next block in time, so all are worked out at once.
        return self.depth_gates(self.depth(torch.cat([below, torch.stack(before, dim=1)], dim=-1)), depth_memory)


class SocGridLstm(SocNetwork):
    """Kalchbrenner et al.'s, in two dimensions."""

    gates: type[nn.Module] = _LstmGates

    def __init__(self, width: int, layers: int) -> None:
        super().__init__(width)
        self.first_memory = nn.Linear(width, width)
        self.layers = nn.ModuleList(_GridLayer(width, self.gates) for _ in range(layers))
        self.out = nn.Sequential(nn.Linear(2 * width, width), nn.LayerNorm(width))

    def mix(self, hidden: Tensor) -> Tensor:
        memory = self.first_memory(hidden)
        for layer in self.layers:
            hidden, memory = layer(hidden, memory)
        return self.out(torch.cat([hidden, memory], dim=-1))


class SocUrGridLstm(SocGridLstm):
    gates = _UrGates
