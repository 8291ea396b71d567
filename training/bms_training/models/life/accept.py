"""ACCEPT (Sadler et al.): a cell's record and simulated curves, embedded in one space by contrastive learning."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from bms_runtime.life.fade_modes import PARAMETERS
from bms_runtime.life.inputs import HISTORY_NAMES, PAST
from bms_runtime.life.retrieval import bank_paths
from bms_runtime.util.arrays import Array
from bms_training.models.life.shared import LifeNetwork, Overview, pace_loss
from bms_training.models.life.tft import TemporalFusion

_LEAST_TEMPERATURE = 0.005


class Accept(LifeNetwork):
    """The queue holds curves and not their embeddings, which would go stale. The bank's embeddings are constants."""

    quantity = "accept"
    input_names = ("history", "static", "candidates")
    output_names = ("chances", "log_parameters", "candidate_chances")
    variable_axes = {"candidates": {1: "candidates"}}  # noqa: RUF012
    operation_weight = 1.0
    pace_weight = 2.0
    bank: Tensor
    queue: Tensor
    embeddings: Tensor

    def __init__(self, width: int, layers: int, window: int, embedding: int, bank: int, negatives: int) -> None:
        super().__init__()
        points, self.window, self.negatives = len(PAST) + 2 * window, window, negatives
        self.operation, self.overview = TemporalFusion(len(HISTORY_NAMES), width, layers), Overview(width)
        self.project = nn.Sequential(nn.Linear(2 * width + 3, 2 * width), nn.SiLU(), nn.Linear(2 * width, embedding))
        self.cnn = nn.Sequential(
            *(nn.Conv1d(1, width // 4, 5, 2, 2), nn.ReLU(), nn.Conv1d(width // 4, width // 2, 3, 2, 1), nn.ReLU()),
            # Pooling over time would forget when the knee comes, which is the point.
            *(nn.Flatten(), nn.Linear(width // 2 * math.ceil(points / 4), 2 * width), nn.ReLU()),
            nn.Linear(2 * width, embedding),
        )
        self.log_temperature = nn.Parameter(torch.tensor(math.log(0.05)))
        self.register_buffer("bank", torch.zeros(bank, PARAMETERS))
        self.register_buffer("queue", torch.zeros(bank, points))
        self.register_buffer("embeddings", torch.zeros(bank, embedding))

    @torch.no_grad()
    def fill_bank(self, parameters: Array) -> None:
        """In order of life, so that curves drawn evenly by chance are spread evenly in life too."""
        paths = bank_paths(parameters, self.window)
        order = np.argsort(paths[:, len(PAST) :].sum(axis=1), kind="stable")
        self.bank.copy_(torch.from_numpy(parameters[order]).log())  # Logs outlast a lower precision.
        self.embeddings.copy_(self._curves(torch.from_numpy(paths[order]).float()))

    def _curves(self, paths: Tensor) -> Tensor:
        return nn.functional.normalize(self.cnn(paths.unsqueeze(1) / 2 - 0.8), dim=-1)

    def _cell(self, history: Tensor, static: Tensor) -> tuple[Tensor, Tensor]:
        """The embedding over the temperature, and the log of the ages left."""
        summary, log_left = self.overview(history, static)
        operation = self.operation_weight * self.operation(history, summary)
        raw = self.project(torch.cat([operation, summary, 2 * log_left], dim=1))
        temperature = self.log_temperature.exp().clamp(min=_LEAST_TEMPERATURE)
        return nn.functional.normalize(raw, dim=-1) / temperature, log_left

    def forward(self, history: Tensor, static: Tensor, candidates: Tensor) -> tuple[Tensor, ...]:
        cell = self._cell(history, static)[0]
        offered = self._curves(candidates.flatten(0, 1)).unflatten(0, (candidates.shape[0], candidates.shape[1]))
        scores = (offered * cell.unsqueeze(1)).sum(-1)
        return (cell @ self.embeddings.T).softmax(-1), self.bank.expand(history.shape[0], -1, -1), scores.softmax(-1)

    def loss(self, batch: dict[str, Tensor]) -> Tensor:
        cell, log_left = self._cell(batch["history"], batch["static"])
        curves, own = batch["candidates"][:, 0], torch.arange(len(cell), device=cell.device)
        if self.training:
            drawn = self.queue[torch.randint(len(self.queue), (self.negatives,), device=cell.device)]
            self.queue.copy_(torch.cat([curves, self.queue])[: len(self.queue)])
            curves = torch.cat([curves, drawn])
        scores = cell @ self._curves(curves).T
        contrast = nn.functional.cross_entropy(scores.float(), own, reduction="none")
        known = batch["log_left"][:, 1]
        return (contrast * known).sum() / known.sum().clamp(min=1) + self.pace_weight * pace_loss(log_left, batch)


class ReleasedAccept(Accept):
    """For the first release's run folders."""

    operation_weight = 0.3
    pace_weight = 8.0
