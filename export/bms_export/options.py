"""What an export can be asked for."""

import math
from dataclasses import astuple, dataclass, field

from bms_bridge import InputError

PRECISIONS = ("fp32", "fp16", "int8")
TARGETS = ("cpu", "tensorrt", "c")


class ExportCheckError(Exception):
    """A fit, a network or the C has failed the gate."""


@dataclass(frozen=True)
class Limits:
    """The most that a graph may differ from torch, on average."""

    soc_points: float = 0.1
    eod_percent: float = 0.2
    rul_percent: float = 1.0

    def __post_init__(self) -> None:
        if not all(0 < limit < math.inf for limit in astuple(self)):
            raise InputError("The limits of the gate are numbers above 0.")


@dataclass(frozen=True)
class Options:
    precision: str = "auto"
    target: str = "cpu"
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if self.precision not in ("auto", *PRECISIONS):
            raise InputError(f"Unknown precision '{self.precision}'. Choose from: auto, {', '.join(PRECISIONS)}.")
        if self.target not in TARGETS:
            raise InputError(f"Unknown target '{self.target}'. Choose from: {', '.join(TARGETS)}.")
        if self.target == "c" and self.precision not in ("auto", "fp32"):
            raise InputError("The C is float32 throughout. Leave out --precision.")
