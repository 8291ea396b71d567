"""Training as one of several processes, under torchrun. Alone, all of this does nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import Tensor, distributed, nn

from bms_training.models.base import Network

_PATIENCE = timedelta(days=1)  # The others wait while the leader simulates the examples.
_taking_turns = False


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def world() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def device() -> torch.device:
    return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")


@contextmanager
def joined() -> Iterator[None]:
    if torch.cuda.is_available():
        torch.cuda.set_device(device())
    distributed.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_PATIENCE)
    yield
    total(0.0)
    distributed.destroy_process_group()


def total(value: float) -> float:
    """Summed over the processes. They all wait for it, so `total(0.0)` is a barrier."""
    if world() == 1:
        return value
    summed = torch.tensor(value, dtype=torch.float64)
    distributed.all_reduce(summed)
    return summed.item()


@contextmanager
def leader_first() -> Iterator[bool]:
    """The others run the block once the leader has, and so find its files. It yields whether this one leads."""
    global _taking_turns
    if _taking_turns:
        yield rank() == 0
        return
    total(0.0)  # Or the leader could change what another is still reading.
    if rank():
        total(0.0)
    _taking_turns = True
    try:
        yield rank() == 0
    finally:
        _taking_turns = False
    if not rank():
        total(0.0)


class _Loss(nn.Module):
    """DistributedDataParallel averages the gradients of what `forward` gives."""

    def __init__(self, model: Network) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        return self.model.loss(batch)


def loss_of(model: Network) -> nn.Module:
    if world() == 1:
        return _Loss(model)
    gpus = [device()] if torch.cuda.is_available() else None
    return nn.parallel.DistributedDataParallel(_Loss(model), gpus, find_unused_parameters=True)
