"""The training loop of every model: seeded, resumable, in one process or many, and on CUDA where present."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor
from tqdm import tqdm

from bms_bridge import InputError
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import write_atomically
from bms_training import distributed
from bms_training.data.examples import Examples, size, take
from bms_training.models.base import Network
from bms_training.tensors import read_tensors

VALIDATIONS = 20
_WARM_UP_SHARE = 0.03
_EVALUATION_BATCH = 512


class DivergedError(InputError):
    """A search drops such a trial and goes on."""


@dataclass(frozen=True)
class Stage:
    name: str
    steps: int
    learning_rate: float
    batch_size: int = 64
    weight_decay: float = 0.01


def batches(examples: Examples, device: torch.device) -> Iterator[dict[str, Tensor]]:
    for start in range(0, size(examples), _EVALUATION_BATCH):
        yield _tensors(take(examples, slice(start, start + _EVALUATION_BATCH)), device)


def train(
    model: Network,
    stage: Stage,
    examples: Examples,
    validation: Examples,
    seed: int,
    out: Path,
    watch: Callable[[float, float], None] | None = None,
) -> float:
    """Leave `model` on the CPU with the weights that did best on `validation`, and return their loss.

    Each step's batch and dropout follow from the seed and the step, so a resumed run equals an unbroken one.
    Several processes each take a shard of that same batch, so they learn what one would.
    `watch` gets the share that is done and the loss after each validation, and may raise to stop.
    """
    device, rank, world = distributed.device(), distributed.rank(), distributed.world()
    if world > stage.batch_size:
        raise InputError(f"A batch of {stage.batch_size} cannot be shared by {world} processes. Start fewer.")
    mixed = device.type == "cuda"
    model.to(device)
    optimiser = torch.optim.AdamW(model.parameters(), stage.learning_rate, weight_decay=stage.weight_decay, fused=True)
    scaler = torch.amp.GradScaler(device.type, enabled=mixed)
    progress = _Progress(out / f"resume-{stage.name}.safetensors", model, optimiser, scaler)
    if 0 < progress.step < stage.steps:
        progress.rescore(lambda: _validation_loss(model, validation, device))
    loss_of, steps = distributed.loss_of(model), range(progress.step, stage.steps)
    bar = tqdm(steps, stage.name, stage.steps, initial=progress.step, mininterval=2, disable=rank > 0)
    for step in bar:
        rng = np.random.default_rng([seed, step])
        torch.manual_seed(int(rng.integers(2**62)) + rank)
        rows = rng.integers(size(examples), size=stage.batch_size)
        batch = _tensors(take(examples, rows[rank::world]), device)
        optimiser.param_groups[0]["lr"] = stage.learning_rate * _schedule((step + 1) / (stage.steps + 1))
        optimiser.zero_grad()
        model.progress = step / stage.steps
        with torch.autocast(device.type, enabled=mixed):
            loss = loss_of.train()(batch)
        scaler.scale(loss if world == 1 else loss * world * _share(examples, rows, rows[rank::world])).backward()
        scaler.unscale_(optimiser)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        scaler.step(optimiser)
        scaler.update()
        if (step + 1) % math.ceil(stage.steps / VALIDATIONS) == 0 or step + 1 == stage.steps:
            held_out = _validation_loss(model, validation, device)
            progress.save(step + 1, held_out)
            bar.set_postfix(train=loss.item(), validation=held_out, best=progress.best_loss, refresh=False)
            if watch:
                watch((step + 1) / stage.steps, held_out)
    model.load_state_dict(progress.best)
    model.cpu().eval()
    return progress.best_loss


def _share(examples: Examples, rows: Array, shard: Array) -> float:
    """A loss is a weighted mean, so a shard counts by its weight."""
    weight = examples.get("weight")
    return len(shard) / len(rows) if weight is None else float(weight[shard].sum() / max(weight[rows].sum(), 1e-6))


def _schedule(share: float) -> float:
    return min(share / _WARM_UP_SHARE, 1.0) * (1 + math.cos(math.pi * share)) / 2


def _tensors(examples: Examples, device: torch.device) -> dict[str, Tensor]:
    return {name: torch.from_numpy(values).to(device) for name, values in examples.items()}


@torch.no_grad()
def _validation_loss(model: Network, examples: Examples, device: torch.device) -> float:
    model.eval()
    shard = islice(batches(examples, device), distributed.rank(), None, distributed.world())
    total = distributed.total(sum(model.loss(batch).item() * len(batch["target"]) for batch in shard))
    if not math.isfinite(total):
        raise DivergedError("Training diverged: the validation loss is not finite. Check the data for wild values.")
    return total / size(examples)


class _Progress:
    """The latest weights, the best ones and the optimiser, in one file so that they always agree."""

    def __init__(
        self, path: Path, model: Network, optimiser: torch.optim.Optimizer, scaler: torch.amp.GradScaler
    ) -> None:
        self._path, self._model, self._optimiser, self._scaler = path, model, optimiser, scaler
        self.step, self.best_loss = 0, math.inf
        self.best: dict[str, Tensor] = {}
        if path.exists():
            self._resume()

    def save(self, step: int, loss: float) -> None:
        weights = self._model.state_dict()
        if loss < self.best_loss:
            self.best_loss, self.best = loss, {name: value.clone() for name, value in weights.items()}
        groups = {"latest": weights, "best": self.best}
        groups |= {f"optimiser{at}": state for at, state in self._optimiser.state_dict()["state"].items()}
        flat = {f"{group}/{name}": value.cpu() for group, held in groups.items() for name, value in held.items()}
        facts = {"step": step, "best_loss": self.best_loss, "scaler": self._scaler.state_dict()}
        with distributed.leader_first() as leads:
            if leads:
                write_atomically(self._path, save(flat, {"progress": json.dumps(facts)}))

    def rescore(self, loss_now: Callable[[], float]) -> None:
        """Score the best weights anew, as another release may have scored them on other validation examples."""
        latest = {name: value.clone() for name, value in self._model.state_dict().items()}
        self._model.load_state_dict(self.best)
        self.best_loss = loss_now()
        self._model.load_state_dict(latest)

    def _resume(self) -> None:
        flat, metadata = read_tensors(self._path, "Delete it to train this stage from its start.")
        groups: dict[str, dict[str, Tensor]] = {}
        for key, value in flat.items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = torch.from_numpy(value)
        facts = json.loads(metadata["progress"])
        self.step, self.best_loss, self.best = facts["step"], facts["best_loss"], groups.pop("best")
        self._model.load_state_dict(groups.pop("latest"))
        state = {int(group.removeprefix("optimiser")): held for group, held in groups.items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})
        if facts["scaler"]:
            self._scaler.load_state_dict(facts["scaler"])
