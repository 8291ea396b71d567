"""Prechelt's early stopping, as ARCANA uses it."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from bms_runtime.util.storage import write_atomically
from bms_training.data.examples import Examples, take
from bms_training.distributed import leader_first
from bms_training.loop import Stage, batches, train
from bms_training.models.base import Network

_STRIP = 4
_RATIO = 0.5
_TRAINING_ROWS = 512


class _OverfitError(Exception):
    pass


def should_stop(training: list[float], validation: list[float]) -> bool:
    """When the generalisation loss outweighs the progress of training, and the validation loss keeps rising."""
    if len(validation) < _STRIP:
        return False
    strip, latest = training[-_STRIP:], validation[-_STRIP:]
    generalisation_loss = 100 * (validation[-1] / min(validation) - 1)
    progress = 1000 * (sum(strip) / len(strip) / min(strip) - 1)
    return generalisation_loss > _RATIO * progress and latest == sorted(latest)


def train_until_overfit(
    model: Network, stage: Stage, examples: Examples, validation: Examples, seed: int, out: Path
) -> None:
    """As `train`. The losses so far are kept in `out`, so a resumed run stops where an unbroken one does."""
    path = out / f"losses-{stage.name}.json"
    losses = json.loads(path.read_bytes()) if path.exists() else {"training": [], "validation": []}

    @torch.no_grad()
    def watch(_: float, loss: float) -> None:
        batch = next(batches(take(examples, slice(_TRAINING_ROWS)), next(model.parameters()).device))
        losses["training"].append(model.loss(batch).item())
        losses["validation"].append(loss)
        with leader_first() as leads:
            if leads:
                write_atomically(path, json.dumps(losses).encode())
        if should_stop(**losses):
            raise _OverfitError

    with suppress(_OverfitError):
        if not should_stop(**losses):
            train(model, stage, examples, validation, seed, out, watch)
            return
    # The stage is past its first step, so this trains no further. It only loads the best weights.
    train(model, replace(stage, steps=1), examples, validation, seed, out)
