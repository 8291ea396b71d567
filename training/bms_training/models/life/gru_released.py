"""The GRU of the first release, with the linear model in its graph. It is kept for that release's runs."""

from torch import Tensor, nn

from bms_runtime.soh.history import QV_POINTS
from bms_training.models.base import QuantileHead
from bms_training.models.life.early import EarlyLife
from bms_training.models.life.shared import (
    CLOCK_FEATURES,
    Clock,
    LifeNetwork,
    Overview,
    fade_loss,
    others_loss,
    pace_loss,
)


class ReleasedGru(LifeNetwork):
    """One core reads the Q(V) matrix and then the plan. Charge capacity is discharge capacity over efficiency."""

    quantity = "gru"
    input_names = ("history", "static", "future", "curves", "early")
    output_names = ("fade", "efficiency", "early_life")
    core_kind: type[nn.GRU | nn.LSTM] = nn.GRU

    def __init__(self, width: int, layers: int, window: int) -> None:
        super().__init__()
        self.overview, self.clock, self.early = Overview(width), Clock(), EarlyLife()
        self.curves = nn.Sequential(nn.Linear(QV_POINTS, width), nn.Tanh())
        self.ahead, self.summary = nn.Linear(CLOCK_FEATURES, width), nn.Linear(width, width)
        self.core = self.core_kind(width, width, layers, batch_first=True)
        self.mix = nn.Sequential(nn.Linear(width, width), nn.SiLU())
        self.head, self.efficiency = QuantileHead(width, unit=2.0, band_unit=0.5), QuantileHead(width, band_unit=0.5)

    def forward(
        self, history: Tensor, static: Tensor, future: Tensor, curves: Tensor, early: Tensor
    ) -> tuple[Tensor, ...]:
        return *self._run(history, static, future, curves)[:2], self.early(early)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        fade, efficiency, log_left = self._run(*(batch[name] for name in self.input_names[:4]))
        return fade_loss(fade, batch) + others_loss(efficiency, batch) + pace_loss(log_left, batch)

    def _run(self, history: Tensor, static: Tensor, future: Tensor, curves: Tensor) -> tuple[Tensor, ...]:
        summary, log_left = self.overview(history, static)
        steps = nn.functional.silu(self.ahead(self.clock(log_left, future)) + self.summary(summary).unsqueeze(1))
        hidden = self.mix(self.core(steps, self.core(self.curves(curves))[1])[0] + steps)
        return self.head(hidden), self.efficiency(hidden).unsqueeze(2), log_left


class ReleasedLstm(ReleasedGru):
    core_kind = nn.LSTM
