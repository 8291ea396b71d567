"""What a graph costs against torch, in the user's units."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from bms_export.options import Limits
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.inference.reference import Reference
from bms_runtime.soc import inputs as soc
from bms_runtime.util.arrays import QUANTILES, Array
from bms_training.data.examples import Examples, size, take
from bms_training.models.base import Network

_WORST_OVER_MEAN = 10
_FP32_TOLERANCE = 1e-3  # Of each output's size.
_REFERENCE_ROWS, _REFERENCE_MARGIN = 2, 4
_BATCH = 32


class Cost(NamedTuple):
    """Of the estimate or of either edge of its band, whichever moved most."""

    mean: float
    worst: float


@dataclass(frozen=True)
class Limit:
    most: float
    unit: str
    relative: bool

    @staticmethod
    def of(card: ModelCard, limits: Limits) -> "Limit":
        if card.quantity in soc.NETWORKS:
            return Limit(limits.soc_points, "SoC points", relative=False)
        if card.quantity in ("eod", "curve"):
            return Limit(limits.eod_percent, "% of EoD", relative=True)
        return Limit(limits.rul_percent, "% of RUL", relative=True)

    def share(self, cost: Cost) -> float:
        """More than 1 fails."""
        return max(cost.mean, cost.worst / _WORST_OVER_MEAN) / self.most

    def breach(self, cost: Cost) -> str:
        return (
            f"differs from torch by {cost.mean:.3g} {self.unit} on average and {cost.worst:.3g} at worst, "
            f"where {self.most:g} and {_WORST_OVER_MEAN * self.most:g} are allowed"
        )


class Judge:
    def __init__(self, model: Network, card: ModelCard, inputs: Examples, limit: Limit) -> None:
        self._model, self._card, self._inputs, self.limit = model, card, inputs, limit
        self.examples = _rows(inputs)
        self._expected = _from_torch(model, inputs)
        self._readings = self._read(self._expected)

    def cost(self, graph: bytes) -> Cost:
        differences = np.abs(self._read(self._run(graph, self.examples)) - self._readings)
        # Over the mean, since a share of each would be ruled by the cases with next to nothing left.
        scale = 100 / max(np.abs(self._readings).mean(), 1e-9) if self.limit.relative else 100
        if not np.isfinite(differences).all():
            return Cost(math.inf, math.inf)
        return Cost(float(scale * differences.mean(axis=0).max()), float(scale * differences.max()))

    def differences(self, graph: bytes) -> list[float]:
        """The largest in each output."""
        pairs = zip(self._run(graph, self.examples), self._expected, strict=True)
        return [float(np.abs(got.astype(float) - wanted).max()) for got, wanted in pairs]

    def is_faithful(self, graph: bytes) -> bool:
        """For fp32, of which every output must match."""
        return all(found <= most for found, most in zip(self.differences(graph), self._floors(), strict=True))

    def reference(self, graph: bytes) -> Reference:
        """Another processor rounds otherwise, so the tolerance is several times what this one shows."""
        inputs = {name: _rounded(values) for name, values in take(self._inputs, slice(_REFERENCE_ROWS)).items()}
        outputs, own = _from_torch(self._model, inputs), self._run(graph, _rows(inputs))
        tolerances = [
            _REFERENCE_MARGIN * max(found, float(np.abs(got.astype(float) - wanted).max())) + floor
            for found, got, wanted, floor in zip(self.differences(graph), own, outputs, self._floors(), strict=True)
        ]
        return Reference(inputs, outputs, [float(f"{tolerance:.2g}") for tolerance in tolerances])

    def _floors(self) -> list[float]:
        return [_FP32_TOLERANCE * max(float(np.abs(output).max()), 0.1) for output in self._expected]

    def _run(self, graph: bytes, examples: list[dict[str, Array]]) -> list[Array]:
        network = OnnxNetwork(graph, self._card)
        return [np.stack(rows) for rows in zip(*map(network.outputs, examples), strict=True)]

    def _read(self, outputs: list[Array]) -> Array:
        """A row per example. Where the first output holds quantiles, each is read in turn as if it were the median."""
        first, count = outputs[0], len(QUANTILES)
        firsts = [first[..., [at] * count] for at in range(count)] if first.shape[-1] == count else [first]
        return np.array(
            [
                [self._model.reading(example, [output[row] for output in (one, *outputs[1:])]) for one in firsts]
                for row, example in enumerate(self.examples)
            ]
        )


def _rows(inputs: Examples) -> list[dict[str, Array]]:
    return [{name: values[row] for name, values in inputs.items()} for row in range(size(inputs))]


def _rounded(values: Array) -> Array:
    """To fp16, which halves what the bundle carries."""
    small = values.dtype == np.float32 and np.abs(values).max(initial=0) < 1000
    return values.astype(np.float16).astype(np.float32) if small else values


@torch.no_grad()
def _from_torch(model: Network, inputs: Examples) -> list[Array]:
    parts = [
        model(*(torch.from_numpy(inputs[name][start : start + _BATCH]) for name in model.input_names))
        for start in range(0, size(inputs), _BATCH)
    ]
    return [torch.cat(outputs).numpy() for outputs in zip(*parts, strict=True)]
