"""A torch network as an ONNX graph, and the check that the two agree."""

import logging
import warnings

import numpy as np
import onnx
import torch

from bms_export.recurrent import with_onnx_recurrence
from bms_runtime.networks import BATCH_AXIS, OnnxNetwork
from bms_training.data.examples import Examples, size
from bms_training.models.base import Network

_OPSET = 18


def to_onnx(model: Network, inputs: Examples) -> bytes:
    """With the batch free, and each length that the network declares to be."""
    # Two rows, as torch takes an axis of length 1 to be fixed.
    example = tuple(torch.from_numpy(inputs[name][[0, -1]]) for name in model.input_names)
    axes = tuple({0: BATCH_AXIS, **model.variable_axes.get(name, {})} for name in model.input_names)
    for chatty in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About torch's own internals; `largest_difference` is the real check.
        program = torch.onnx.export(
            with_onnx_recurrence(model),
            example,
            input_names=model.input_names,
            output_names=model.output_names,
            opset_version=_OPSET,
            dynamic_shapes=axes,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    graph = proto.graph
    # The exporter's notes hold stack traces with the paths of the machine that it ran on.
    for part in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output, *graph.initializer):
        part.ClearField("metadata_props")
    onnx.checker.check_model(proto)
    return proto.SerializeToString()


@torch.no_grad()
def largest_difference(model: Network, network: OnnxNetwork, inputs: Examples) -> float:
    """Over every output for every input. NaN if either side gives one."""
    expected = model.predict({name: torch.from_numpy(values) for name, values in inputs.items()})
    differences = [
        np.abs(output - wanted[row].numpy()).max()
        for row in range(size(inputs))
        for output, wanted in zip(
            network.outputs({name: values[row] for name, values in inputs.items()}), expected, strict=True
        )
    ]
    return float(np.max(differences))
