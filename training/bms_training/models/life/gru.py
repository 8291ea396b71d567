"""The plan-aware recurrent network of Lu et al.: Q(V) curves and future rates in, capacities out."""

import torch
from torch import Tensor, nn

from bms_runtime.life.inputs import STATIC_FEATURES
from bms_runtime.life.qv_features import DRIFT_FEATURES
from bms_runtime.soh.history import QV_POINTS
from bms_training.models.base import QuantileHead, pinball
from bms_training.models.life.shared import (
    CLOCK_FEATURES,
    Clock,
    LifeNetwork,
    Overview,
    fade_loss,
    others_loss,
    pace_loss,
)

_PROJECTIONS = 8  # More of them learn the few cells with curves by heart.
_RESPONSE_WEIGHT = 0.1


class CurveOverview(Overview):
    """A recurrent layer reads the Q(V) matrix. The static features of its drift are withheld, so it has to."""

    reads = ("history", "static", "curves")

    def __init__(self, width: int, core_kind: type[nn.GRU | nn.LSTM]) -> None:
        super().__init__(width, STATIC_FEATURES - DRIFT_FEATURES + width)
        self.project = nn.Linear(QV_POINTS, _PROJECTIONS, bias=False)
        self.first = nn.Linear(QV_POINTS, _PROJECTIONS + 1)
        self.reader = core_kind(_PROJECTIONS + 1, width, batch_first=True)

    def forward(self, history: Tensor, static: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        moved = (2 * curves[:, 1:].clamp(-2, 2)).sinh()
        changes = torch.cat([moved[:, :1], moved[:, 1:] - moved[:, :-1]], dim=1)
        changes = changes - changes.mean(-1, keepdim=True)
        # Life goes as a power of a change's size, which spans decades.
        size = (changes.square().mean(-1, keepdim=True) + 1e-3).log() + 2
        steps = torch.cat([self.first(curves[:, :1]), torch.cat([self.project(changes).asinh(), size], dim=-1)], dim=1)
        read = self.reader(steps)[0][:, -1]
        return super().forward(history, torch.cat([static[:, :-DRIFT_FEATURES], read], dim=1))


class PlanGru(LifeNetwork):
    """One recurrent layer reads the Q(V) matrix, and another the plan."""

    quantity = "gru"
    input_names = ("history", "static", "future", "curves")
    output_names = ("fade", "efficiency", "rate_response")
    core_kind: type[nn.GRU | nn.LSTM] = nn.GRU

    def __init__(self, width: int, layers: int, window: int) -> None:
        super().__init__()
        self.overview = CurveOverview(width, self.core_kind)
        self.clock = Clock()
        self.ahead = nn.Linear(CLOCK_FEATURES, width)
        self.summary = nn.Linear(width, width)
        self.core = self.core_kind(width, width, layers, batch_first=True)
        self.mix = nn.Sequential(nn.Linear(width, width), nn.SiLU())
        self.head = QuantileHead(width, unit=2.0, band_unit=0.5)
        self.efficiency = QuantileHead(width, band_unit=0.5)
        self.responses = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width // 2), nn.SiLU(), QuantileHead(width // 2, unit=2.0)) for _ in range(2)
        )

    def forward(self, history: Tensor, static: Tensor, future: Tensor, curves: Tensor) -> tuple[Tensor, ...]:
        return self._run(history, static, future, curves)[:3]

    def _run(self, history: Tensor, static: Tensor, future: Tensor, curves: Tensor) -> tuple[Tensor, ...]:
        summary, log_left = self.overview(history, static, curves)
        steps = nn.functional.silu(self.ahead(self.clock(log_left, future)) + self.summary(summary).unsqueeze(1))
        hidden = self.mix(self.core(steps)[0] + steps)
        response = torch.stack([head(summary) for head in self.responses], dim=1)
        return self.head(hidden), self.efficiency(hidden).unsqueeze(2), response, log_left

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        fade, efficiency, response, log_left = self._run(*(batch[name] for name in self.input_names))
        wanted = batch["rate_response"]
        main = fade_loss(fade, batch) + others_loss(efficiency, batch) + pace_loss(log_left, batch)
        return main + _RESPONSE_WEIGHT * pinball(response, wanted, torch.ones_like(wanted))


class PlanLstm(PlanGru):
    core_kind = nn.LSTM
