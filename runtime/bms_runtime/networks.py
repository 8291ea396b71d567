"""Running an exported network."""

import numpy as np
import onnxruntime

from bms_runtime.arrays import Array
from bms_runtime.manifest import ModelCard

BATCH_AXIS = "batch"


class OnnxNetwork:
    """One thread: the networks are small, and the device has other work."""

    def __init__(self, graph: bytes, card: ModelCard) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_free_dimension_override_by_name(BATCH_AXIS, 1)  # Shapes are then worked out once, at load.
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        self.card = card
        self.input_shapes: dict[str, tuple[int, ...]] = {
            node.name: tuple(node.shape[1:]) for node in self._session.get_inputs()
        }

    def outputs(self, inputs: dict[str, Array]) -> list[Array]:
        """For one example, without a batch axis."""
        batch = {name: values[np.newaxis] for name, values in inputs.items()}
        return [output[0] for output in self._session.run(None, batch)]

    def quantiles(self, inputs: dict[str, Array]) -> Array:
        return self.outputs(inputs)[0].astype(float)
