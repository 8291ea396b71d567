"""A torch network as a plain ONNX graph."""

import logging
import tempfile
import warnings
from pathlib import Path

import onnx
import onnxruntime
import torch

from bms_export.recurrent import with_onnx_recurrence
from bms_runtime.inference.backends import BATCH_AXIS
from bms_training.data.examples import Examples
from bms_training.models.base import Network

_OPSET, _IR_VERSION = 18, 9  # What TensorRT 10.3 and onnxruntime 1.18 both read.


def to_onnx(model: Network, inputs: Examples) -> bytes:
    """With the batch free, and each length that the network declares to be."""
    # Two rows, as torch takes an axis of length 1 to be fixed.
    example = tuple(torch.from_numpy(inputs[name][[0, -1]]) for name in model.input_names)
    axes = tuple({0: BATCH_AXIS, **model.variable_axes.get(name, {})} for name in model.input_names)
    for chatty in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About torch's own internals; the gate is the real check.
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
    return tidied(_folded(program.model_proto))


def _folded(model: onnx.ModelProto) -> onnx.ModelProto:
    """The exporter leaves large weights to be split and transposed at run time, where no quantiser finds them."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    with tempfile.TemporaryDirectory() as scratch:
        options.optimized_model_filepath = str(Path(scratch, "folded.onnx"))
        onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
        return onnx.load(options.optimized_model_filepath)


def tidied(model: onnx.ModelProto) -> bytes:
    """Without notes, which hold paths of the exporting machine, and with short names in the order of their use."""
    graph = model.graph
    names = {part.name: part.name for part in (*graph.input, *graph.output)} | {"": ""}
    for at, node in enumerate(graph.node):
        node.name = f"n{at}"
        for values in (node.input, node.output):
            values[:] = [names.setdefault(name, f"t{len(names)}") for name in values]
    order = {name: at for at, name in enumerate(names)}
    weights = sorted((w for w in graph.initializer if w.name in names), key=lambda w: order[w.name])
    for one in weights:
        one.name = names[one.name]
    for part in (*graph.node, *graph.input, *graph.output, *weights):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    for node in graph.node:
        node.attribute.sort(key=lambda attribute: attribute.name)
    domains = {node.domain for node in graph.node}
    tidy = onnx.helper.make_model(
        onnx.helper.make_graph(graph.node, "network", graph.input, graph.output, weights),
        opset_imports=sorted((one for one in model.opset_import if one.domain in domains), key=lambda one: one.domain),
        ir_version=_IR_VERSION,
    )
    onnx.checker.check_model(tidy)
    return tidy.SerializeToString()
