"""Running an exported network, on a back end that has shown that it gives the right answers."""

import copy

import numpy as np

from bms_bridge import InputError
from bms_runtime.inference.backends import CPU, Backend, Runner, Shapes
from bms_runtime.inference.backends.ort import OrtRunner
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.reference import Reference
from bms_runtime.util.arrays import Array

# Names by which a graph can make a runtime open another file: external weights, and a precompiled engine.
_OUTSIDE = (b"location", b"EPContext")
_INSTALL = {
    "tensorrt": 'It needs an NVIDIA GPU, TensorRT 10.3 or later, and pip install ".[tensorrt]"',
    "onnxruntime-cuda": "It needs an NVIDIA GPU, and onnxruntime-gpu in place of onnxruntime",
    "onnxruntime-tensorrt": "It needs an NVIDIA GPU, TensorRT, and onnxruntime-gpu in place of onnxruntime",
}


class OnnxNetwork:
    """A network of a bundle.

    It starts on the CPU. `backend` names what runs it, and `warning` says why, if that was not what was asked.
    """

    backend = CPU.name
    warning: str | None = None

    def __init__(self, graph: bytes, card: ModelCard, reference: Reference | None = None) -> None:
        if any(word in graph for word in _OUTSIDE):
            raise ValueError("it refers to another file")
        runner = OrtRunner(graph, CPU)
        self.graph = graph
        self.card = card
        self.reference = reference
        self._runner: Runner = runner
        self.input_shapes: Shapes = runner.input_shapes
        self.output_names = runner.output_names

    def check(self) -> None:
        """Raise ValueError unless it gives its reference outputs."""
        if self.reference and not (excess := self.reference_excess()) <= 1:
            raise ValueError(f"on {self.backend} it misses its reference outputs by {excess:.3g} times their tolerance")

    def reference_excess(self) -> float:
        assert self.reference
        return self.reference.excess([self.outputs(example) for example in self.reference.examples()])

    def on(self, backend: Backend) -> "OnnxNetwork":
        """This network on `backend`. Other packs may share this one, so it stays on the CPU and a copy moves."""
        if backend.name == CPU.name:
            return self
        moved: OnnxNetwork = copy.copy(self)
        try:
            moved._runner = self._open(backend)
            moved.backend = backend.name
            moved.check()
        except Exception as error:  # These libraries' errors have no other base in common.
            moved = copy.copy(self)
            problem = f"The {backend.name} back end cannot run the {self.card.quantity} network: {error}"
            if not backend.fallback:
                raise InputError(
                    f"{problem}. {_INSTALL[backend.name]}. Or choose cpu, or allow a fallback."
                    " 'bms doctor' checks the machine."
                ) from error
            moved.warning = f"{problem}. It runs on the CPU instead."
        return moved

    def _open(self, backend: Backend) -> Runner:
        if backend.name != "tensorrt":
            return OrtRunner(self.graph, backend, self.input_shapes)
        from bms_runtime.inference.backends.engines import EngineRunner

        return EngineRunner(self.graph, self.input_shapes, self.output_names, backend.engine_folder)

    def outputs(self, inputs: dict[str, Array]) -> list[Array]:
        """Run one example. Inputs that this network does not take are ignored."""
        batch = {name: inputs[name][np.newaxis] for name in self.input_shapes}
        return [output[0] for output in self._runner.run(batch)]

    def quantiles(self, inputs: dict[str, Array]) -> Array:
        return self.outputs(inputs)[0].astype(float)
