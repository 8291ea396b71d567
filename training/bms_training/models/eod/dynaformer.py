"""The live EoD network: an MLP blends suggested ends, beside a transformer of the latest voltage and the load ahead."""

import math

import torch
from torch import Tensor, nn

from bms_runtime.eod import inputs as features
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.models.base import Network, QuantileHead, pinball, positions
from bms_training.models.eod.attention import Stack

_CONTEXT_PATCH, _LOAD_PATCH = 8, 12
_LEAST_SCALE = 0.002
_VOLTAGE_WEIGHT = 5.0
_QUANTILE_WEIGHTS = (0.7, 1.6, 0.7)
_JITTER = (0.8, 0.5, 0.4)


class Dynaformer(Network):
    """One token gives the end: a blend of the suggested ends, and quantiles about it. The others give the voltage."""

    input_names = ("context", "state", "ends", "load")
    output_names = ("end", "voltage_correction_v")
    case_scales: Tensor  # By case, of each quantile's distance from the median.

    def __init__(self, width: int, heads: int, layers: int) -> None:
        super().__init__()
        wide = 3 * width
        self.embed_context = nn.Linear(_CONTEXT_PATCH * features.CONTEXT_FEATURES, width)
        self.embed_load = nn.Linear(_LOAD_PATCH * features.LOAD_FEATURES, width)
        self.embed_state = nn.Sequential(
            nn.Linear(features.STATE_FEATURES + 2 * features.ENDS, wide), nn.SiLU(), nn.Linear(wide, wide), nn.SiLU()
        )
        self.narrow, self.widen = nn.Linear(wide, width), nn.Linear(width, wide)
        self.context_positions = positions(features.CONTEXT_POINTS // _CONTEXT_PATCH + 1, width)
        self.load_positions = positions(features.LOAD_POINTS // _LOAD_PATCH + 1, width)
        self.encoder = Stack(width, heads, layers, 2 * width)
        self.decoder = Stack(width, heads, layers, 2 * width, reads=True)
        self.verdict = nn.Sequential(nn.Linear(wide, wide), nn.SiLU())
        self.blend, self.scale = nn.Linear(wide, features.ENDS), nn.Linear(wide, 1)
        self.blend.bias.data[features.CIRCUIT_END] = 2.5
        self.register_buffer("case_scales", torch.ones(3, 3))
        self.head = QuantileHead(wide, unit=2.0, band_unit=2.0)
        self.voltage, self.voltage_head = nn.Linear(width, 4 * _LOAD_PATCH), QuantileHead(4, 0.02, 0.02)

    def forward(self, context: Tensor, state: Tensor, ends: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        return self._outputs(context, state, ends, load)[:2]

    def _outputs(self, context: Tensor, state: Tensor, ends: Tensor, load: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Ends that follow from the last discharge differ by thousandths, and the others by tenths.
        fine = ends - ends[:, features.FIRST_PAST_END, None]
        facts = self.embed_state(torch.cat([state, (ends / 0.03).asinh() / 2, (fine / 0.005).asinh() / 3], dim=1))
        condition = self.narrow(facts).unsqueeze(1)
        past = self.embed_context(context.unflatten(1, (-1, _CONTEXT_PATCH)).flatten(2))
        ahead = self.embed_load(load.unflatten(1, (-1, _LOAD_PATCH)).flatten(2))
        encoded = self.encoder(torch.cat([condition, past], dim=1) + self.context_positions)
        decoded = self.decoder(torch.cat([condition, ahead], dim=1) + self.load_positions, encoded)
        hidden = facts + self.verdict(facts + self.widen(decoded[:, 0]))
        blend = (self.blend(hidden).float().softmax(-1) * ends).sum(-1, keepdim=True)
        scale = _LEAST_SCALE + (self.scale(hidden).float() - 3).clamp(max=0.5).exp()
        voltage_v = self.voltage_head(self.voltage(decoded[:, 1:]).unflatten(2, (-1, 4)).flatten(1, 2))
        about = self.head(hidden)
        about = about[:, 1:2] + (about - about[:, 1:2]) * (self.cases(state) @ self.case_scales)
        return blend + scale * about, voltage_v, scale

    @staticmethod
    def cases(state: Tensor) -> Tensor:
        """One-hot: no earlier end, or one and a steady load, or one and a dynamic load. Each is calibrated apart."""
        known = (state[:, features.HAS_PAST_END] > 0.5).float()
        dynamic = (state[:, features.DYNAMIC] > 0.2).float()
        return torch.stack([1 - known, known * (1 - dynamic), known * dynamic], dim=1)

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        return math.exp(outputs[0][1])

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        """The pinball loss as a likelihood, so that 0.3 % on a steady load counts as much as 10 % on a wild one."""
        context, state, ends, load = (batch[name] for name in self.input_names)
        if self.training:  # Many examples come from one discharge, which exact inputs would let it learn by heart.
            context, state, load = (
                x + n * (torch.rand_like(x) - 0.5) for x, n in zip((context, state, load), _JITTER, strict=True)
            )
        end, correction_v, scale = self._outputs(context, state, ends, load)
        levels, error = end.new_tensor(QUANTILES), (batch["target"][:, None] - end) / scale
        surprise = (
            torch.maximum(levels * error, (levels - 1) * error) @ end.new_tensor(_QUANTILE_WEIGHTS) + scale[:, 0].log()
        )
        voltage = pinball(correction_v, batch["voltage_target"], batch["voltage_weight"])
        return (surprise * batch["weight"]).sum() / batch["weight"].sum() + _VOLTAGE_WEIGHT * voltage
