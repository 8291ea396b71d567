"""One network at each precision: what it costs, and which to take."""

from dataclasses import dataclass
from functools import partial

from bms_export.gate import Cost, Judge, Limit
from bms_export.graph import to_onnx
from bms_export.options import PRECISIONS, Options
from bms_export.precisions import half
from bms_export.sensitivity import best_int8
from bms_export.tensorrt_rules import breaches
from bms_export.timing import latencies_s
from bms_runtime.inference.manifest import ModelCard, ModelEntry
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.inference.reference import Reference
from bms_training.data.examples import Examples, size, take
from bms_training.models.base import Network

_REAL_FP16 = 3.0  # A CPU rounds only between layers, and so shows as little as a third of what a GPU loses.
_TIE = 1.25  # A latency within this factor of the best is a tie, which the smallest graph wins.


@dataclass
class Candidate:
    precision: str
    graph: bytes
    cost: Cost
    failure: str | None
    note: str = ""
    latency_s: float = 0.0


class Trial:
    """Half of the run's held-out inputs calibrate int8 and find its sensitive layers. The other half judge."""

    def __init__(self, model: Network, card: ModelCard, inputs: Examples, options: Options) -> None:
        self.card, self.limit, self._options = card, Limit.of(card, options.limits), options
        middle = size(inputs) // 2
        self._judge = Judge(model, card, take(inputs, slice(middle, None)), self.limit)
        graph = to_onnx(model, inputs)
        self.candidates = [self._candidate("fp32", graph)]
        wanted = PRECISIONS if options.precision == "auto" else [options.precision]
        self._sound = self.candidates[0].failure is None
        if self._sound and "fp16" in wanted:
            self.candidates.append(self._candidate("fp16", half(graph, options.target)))
        if self._sound and "int8" in wanted:
            int8 = best_int8(graph, options.target, Judge(model, card, take(inputs, slice(middle or 1)), self.limit))
            if int8:
                self.candidates.append(self._candidate("int8", *int8))
            else:
                self.candidates[0].note = "no layer is large enough for int8"
        example = self._judge.examples[0]
        calls = [partial(OnnxNetwork(one.graph, card).outputs, example) for one in self.candidates]
        for one, latency_s in zip(self.candidates, latencies_s(calls), strict=True):
            one.latency_s = latency_s
        self.chosen = self._choose()

    def _candidate(self, precision: str, graph: bytes, note: str = "") -> Candidate:
        cost = self._judge.cost(graph)
        failure = None
        if precision == "fp16" and self._options.target == "tensorrt":
            cost = Cost(*(_REAL_FP16 * part for part in cost))
        if not self.limit.share(cost) <= 1:
            failure = self.limit.breach(cost)
        elif precision == "fp32" and not self._judge.is_faithful(graph):
            failure = f"differs from torch by up to {max(self._judge.differences(graph)):.3g} in its raw outputs"
        elif self._options.target == "tensorrt" and (broken := breaches(graph)):
            failure = f"breaks TensorRT's rules ({'; '.join(broken)})"
        return Candidate(precision, graph, cost, failure, note)

    def _choose(self) -> Candidate:
        """The result has a `failure` if none can be taken. No GPU is timed, so for TensorRT all are tied."""
        if self._options.precision != "auto" or not self._sound:
            return self.candidates[-1]
        passed = [one for one in self.candidates if one.failure is None]
        fastest_s = min(one.latency_s for one in passed)
        tied = [one for one in passed if one.latency_s <= _TIE * fastest_s or self._options.target == "tensorrt"]
        return min(tied, key=lambda one: len(one.graph))

    def entry(self) -> ModelEntry:
        chosen = self.chosen
        difference = float(f"{max(self._judge.differences(chosen.graph)):.2g}")
        cost = {self.limit.unit: float(f"{chosen.cost.mean:.2g}")}
        return ModelEntry(self.card, chosen.precision, difference, self._options.target, cost)

    def reference(self) -> Reference:
        return self._judge.reference(self.chosen.graph)
