"""What runs an ONNX graph: onnxruntime on the CPU or a GPU, or a TensorRT engine."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol, get_args

from bms_bridge import InputError
from bms_runtime.util.arrays import Array

BATCH_AXIS = "batch"
LONGEST_FREE_LENGTH = 512  # What an engine is built for.
BackendName = Literal["cpu", "onnxruntime-cuda", "onnxruntime-tensorrt", "tensorrt"]
BACKENDS: tuple[BackendName, ...] = get_args(BackendName)
Shapes = dict[str, tuple[int, ...]]  # By input, less the batch. A free length is its name.


class Runner(Protocol):
    """A graph that is open on a back end.

    Any thread may call it. The constructor raises unless it really got its back end.
    """

    def run(self, batch: dict[str, Array]) -> list[Array]:
        """Run a batch of one example."""


def _engine_folder() -> Path:
    """Where built engines are kept: in the cache folder that systemd gives a service, or else in the user's."""
    if service := os.environ.get("CACHE_DIRECTORY"):
        return Path(service, "engines")
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "bms-edge/engines")  # noqa: PTH111


@dataclass(frozen=True)
class Backend:
    """A choice of back end.

    With `fallback`, a network that this back end cannot run goes to the CPU, with a warning.
    """

    name: str = "cpu"
    fallback: bool = False
    engine_folder: Path = field(default_factory=_engine_folder)

    def __post_init__(self) -> None:
        if self.name not in BACKENDS:
            raise InputError(f"Unknown back end '{self.name}'. Choose from: {', '.join(BACKENDS)}.")


CPU = Backend()
