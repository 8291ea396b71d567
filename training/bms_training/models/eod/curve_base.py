"""What Dynaformer and its baselines share: their inputs, the paper's augmentations and the reading of ageing."""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bms_runtime.eod.dynaformer_inputs import CONTEXT_S, CUTOFF_V, PATCH, curve_inputs, end_s
from bms_runtime.util.arrays import Array
from bms_training.models.base import Network, pinball

_CROP = (0.55, 1.55)
_MOST_OFFSET_S = 90.0
_UNSHIFTED_SHARE = 0.4  # In use the context starts with the load.
_SCORED_POINTS = 48
CONTEXT_FEATURES = 11
_STEP_A, _SETTLING, _CONTEXT_LAGS_S = 0.02, 5, (50.0, 130.0)


class Cropped(NamedTuple):
    context: Tensor
    load: Tensor
    voltage_v: Tensor
    length: Tensor  # In samples. The rest is padding.


class CurveNetwork(Network):
    """The voltage's quantiles at each sample of the load, and the cell's mobile charge in Ah and its resistance."""

    input_names = ("context", "load")
    output_names = ("voltage_v", "ageing")
    variable_axes: ClassVar = {"load": {1: "tokens"}}
    step_s: ClassVar[float] = 8.0
    most_transitions: ClassVar[int] = 11

    def __init__(self, width: int) -> None:
        super().__init__()
        # Fitted by least squares after training, so the encoder is never told a cell's age.
        self.probe = nn.Linear(width, 2).requires_grad_(False)

    def encode(self, context: Tensor) -> Tensor:
        raise NotImplementedError

    def decode(self, encoded: Tensor, load: Tensor, at: Tensor | None = None) -> Tensor:
        """At every sample, or at those in `at`, which is much faster to train on."""
        raise NotImplementedError

    def forward(self, context: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        encoded = self.encode(context)
        return self.decode(encoded, load), self.probe(encoded.mean(1))

    def inputs(self, examples: dict[str, Array]) -> dict[str, Array]:
        points = round(CONTEXT_S / self.step_s)
        rows = [curve_inputs(v[:points], a) for v, a in zip(examples["target"], examples["load"], strict=True)]
        return {name: np.stack([row[name] for row in rows]) for name in self.input_names}

    def reading(self, inputs: dict[str, Array], outputs: list[Array]) -> float:
        median_v = outputs[0][:, 1]
        return end_s(median_v, self.step_s, CUTOFF_V) or len(median_v) * self.step_s

    def cropped(self, batch: dict[str, Tensor]) -> Cropped:
        """In training, the context starts at a random time and the load is cut short or drawn out at random."""
        voltage_v, load_a, length = batch["target"], batch["load"], batch["length"]
        points, offset, scale = round(CONTEXT_S / self.step_s), torch.zeros_like(length), torch.full_like(length, 1.1)
        if self.training:
            shifted = torch.rand_like(length) > _UNSHIFTED_SHARE
            offset = (torch.rand_like(length) * _MOST_OFFSET_S / self.step_s).round() * shifted
            scale = scale.uniform_(*_CROP)
        at = offset.long()[:, None] + torch.arange(points, device=length.device)
        context = torch.stack([voltage_v.gather(1, at), load_a.gather(1, at), (at + 1) * self.step_s], dim=-1)
        length = (length * scale).long().clamp(points, load_a.shape[1])
        padded = torch.arange(-(-int(length.max()) // PATCH) * PATCH, device=length.device)
        load = load_a.gather(1, torch.minimum(padded, length[:, None] - 1)).unflatten(1, (-1, PATCH))
        return Cropped(context, load, voltage_v[:, : len(padded)], length)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        """At points all along the curve, and as many again about its end."""
        context, load, voltage_v, length = self.cropped(batch)
        shares = torch.linspace(0, 1, _SCORED_POINTS // 2, device=length.device).expand(len(length), -1)
        shares = torch.rand_like(shares) if self.training else shares
        last = length[:, None] - 1
        near_end = torch.minimum(batch["length"][:, None] * 1.04, last) * (1 - 0.15 * shares)
        at = torch.cat([last * shares, near_end], dim=1).long()
        return pinball(self.decode(self.encode(context), load, at), voltage_v.gather(1, at), torch.ones_like(at))


def scaled_context(context: Tensor) -> Tensor:
    """Capacity shows as millivolts of slope beside volts of ohmic drop, so the slope gets a scale of its own.

    The first 16 s are left out: they depend on just when the load began.
    """
    voltage_v, load_a, time_s = context[:, 2:].unbind(-1)
    per_a = 1 / load_a.clamp(min=0.3)
    fall_v = voltage_v - voltage_v.mean(1, keepdim=True)
    features = [(voltage_v - 3.7) * 3, load_a - 1.7, time_s / 200 - 1, (4.19 - voltage_v) * per_a * 5 - 1.7]
    features += [(fall_v * per_a * 40).asinh(), (load_a - load_a.mean(1, keepdim=True)) * 2]
    with torch.autocast(context.device.type, enabled=False):
        return torch.stack([*features, *(row[:, 2:] for row in _between_steps(*context.unbind(-1)))], dim=-1)


def _between_steps(voltage_v: Tensor, load_a: Tensor, time_s: Tensor) -> list[Tensor]:
    """The changes so far in voltage and in the load's fading means, per charge, with the steps of load cut out.

    One step moves the voltage more than all of the 400 s do, and would otherwise hide the slope.
    """

    def change(values: Tensor) -> Tensor:
        return values - torch.cat([values[:, :1], values[:, :-1]], dim=1)

    step_s, stepped = change(time_s), ((change(load_a).abs() > _STEP_A) | (time_s < 10)).float().cumsum(1)
    before = torch.cat([torch.zeros_like(stepped[:, :_SETTLING]), stepped[:, :-_SETTLING]], dim=1)
    steady = (stepped - before < 0.5).float()
    charge_a_s = (steady * load_a * step_s).cumsum(1) + 10
    rows = [
        steady - 0.5,
        charge_a_s / 400 - 1,
        ((steady * change(voltage_v)).cumsum(1) / charge_a_s * 6000 + 2).asinh(),
    ]
    for tau_s in _CONTEXT_LAGS_S:
        growth = (time_s / tau_s).exp()
        lag_a = load_a - (load_a[:, :1] + (change(load_a) * growth).cumsum(1)) / growth
        rows.append(((steady * change(lag_a)).cumsum(1) / charge_a_s * 400 - 1).asinh())
    return rows


def pick(values: Tensor, at: Tensor | None) -> Tensor:
    return values if at is None else values.gather(1, at.unsqueeze(-1).expand(-1, -1, values.shape[-1]))
