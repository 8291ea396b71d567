"""The SoC network as C, generated from its ONNX graph by emx-onnx-cgen.

The whole graph would keep every tensor of every token on the stack, some 130 kB. So it is cut about its LSTM into
three, each for one token: what comes before, one step of the LSTM, and what comes after.
"""

import math
import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import onnx
from emx_onnx_cgen import Compiler
from emx_onnx_cgen.compiler import CompilerOptions
from onnx import NodeProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from bms_bridge import InputError
from bms_export.c_target.constants import header
from bms_runtime.soc.inputs import TOKEN_FEATURES

Shapes = dict[str, list[int]]
# Operators that keep tokens apart.
_TOKENWISE = {
    *("MatMul", "Add", "Sub", "Mul", "Div", "Erf", "Softplus", "Greater", "Where", "LayerNormalization"),
    *("Slice", "Concat", "Transpose", "Squeeze"),
}


class NetworkSources(NamedTuple):
    files: dict[str, str]
    window: tuple[int, int]  # The count and the width of the embedded tokens that are kept.


def network_sources(graph: bytes) -> NetworkSources:
    model = _with_weights_unpacked(onnx.load_from_string(graph))
    nodes = list(model.graph.node)
    recurrent = [node for node in nodes if node.op_type == "LSTM"]
    tokens = model.graph.input[0].type.tensor_type.shape.dim
    if len(recurrent) != 1 or len(model.graph.input) != 1 or tokens[2].dim_value != TOKEN_FEATURES:
        raise _refusal("is not the one-layer LSTM of the edge recipe")
    lstm = recurrent[0]
    if strange := {node.op_type for node in nodes} - _TOKENWISE - {"LSTM"}:
        raise _refusal(f"computes in fewer bits, or mixes tokens outside its LSTM ({', '.join(sorted(strange))})")
    window = tokens[1].dim_value
    for value in (model.graph.input[0], model.graph.output[0]):
        for axis in value.type.tensor_type.shape.dim[:2]:
            axis.dim_value = 1
    shapes = _shapes(model)

    later = {lstm.output[0]}
    for node in nodes:
        if later & set(node.input):
            later.update(node.output)
    after = [node for node in nodes if node is not lstm and node.output[0] in later]
    before = [node for node in nodes if node.output[0] not in later]
    skips = sorted({name for node in before for name in node.output} & {name for node in after for name in node.input})
    if len(skips) != 1 or any(lstm.input[4:]):
        raise _refusal("is not the one-layer LSTM of the edge recipe")

    state = shapes[lstm.output[0]][1:]
    step = helper.make_node("LSTM", [*lstm.input[:4], "", "output", "memory"], ["", "next_output", "next_memory"])
    step.attribute.extend(lstm.attribute)
    shapes |= dict.fromkeys(("output", "memory", "next_output", "next_memory"), state)
    parts = {
        "embed": (before, [model.graph.input[0].name], [lstm.input[0], *skips]),
        "step": ([step], [lstm.input[0], "output", "memory"], ["next_output", "next_memory"]),
        "head": (after, [lstm.output[0], *skips], [model.graph.output[0].name]),
    }
    files = {}
    lines = [f"#define GRAPH_STATE_WIDTH {state[-1]}", f"#define GRAPH_SKIP_WIDTH {math.prod(shapes[skips[0]])}"]
    for name, (own, inputs, outputs) in parts.items():
        arguments = [f"const float *{one}" for one in inputs] + [f"float *{one}" for one in outputs]
        signature = f"void bms_graph_{name}({', '.join(arguments)})"
        # The library's arguments are arrays of several axes.
        passed = [f"(const void *){one}" for one in inputs] + [f"(void *){one}" for one in outputs]
        entry = f'\n#include "bms_graph.h"\n\n{signature} {{ bms_graph_{name}_arrays({", ".join(passed)}); }}\n'
        files[f"bms_graph_{name}.c"] = _compiled(name, _part(model, own, inputs, outputs, shapes)) + entry
        lines.append(f"{signature};")
    return NetworkSources(files | {"bms_graph.h": header("bms_graph.h", lines)}, (window, shapes[lstm.input[0]][-1]))


def _refusal(why: str) -> InputError:
    return InputError(
        f"This SoC network {why}, so it cannot be fitted into a microcontroller's RAM. "
        "Export a run of the edge recipe, or a bundle of one in fp32; or leave the network out with --no-network."
    )


def _with_weights_unpacked(model: onnx.ModelProto) -> onnx.ModelProto:
    """A bundle may store its weights in fewer bits, which would be unpacked on the stack at every call."""
    weights = {one.name: numpy_helper.to_array(one) for one in model.graph.initializer}
    opsets = {one.domain: one.version for one in model.opset_import}
    nodes = []
    for node in model.graph.node:
        if node.domain or not all(name in weights for name in node.input if name):
            nodes.append(node)
        else:
            values = ReferenceEvaluator(node, opsets=opsets).run(None, {n: weights[n] for n in node.input if n})
            weights |= dict(zip(node.output, values, strict=True))
    tensors = [numpy_helper.from_array(np.asarray(values), name) for name, values in weights.items()]
    graph = helper.make_graph(nodes, "network", model.graph.input, model.graph.output, tensors)
    return _renamed(helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version))


def _renamed(model: onnx.ModelProto) -> onnx.ModelProto:
    """Names go into the C, and a bundle's may be anyone's."""
    names = {"": ""}
    for part in (*model.graph.input, *model.graph.output, *model.graph.initializer):
        part.name = names.setdefault(part.name, f"t{len(names)}")
    for at, node in enumerate(model.graph.node):
        node.name = f"n{at}"
        node.ClearField("doc_string")
        for values in (node.input, node.output):
            values[:] = [names.setdefault(name, f"t{len(names)}") for name in values]
    return model


def _shapes(model: onnx.ModelProto) -> Shapes:
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True, data_prop=True).graph
    values = (*graph.input, *graph.output, *graph.value_info)
    return {one.name: [axis.dim_value for axis in one.type.tensor_type.shape.dim] for one in values}


def _part(
    whole: onnx.ModelProto, nodes: list[NodeProto], inputs: list[str], outputs: list[str], shapes: Shapes
) -> onnx.ModelProto:
    def described(names: list[str]) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shapes[name]) for name in names]

    read: Container[str] = {name for node in nodes for name in node.input}
    weights = [one for one in whole.graph.initializer if one.name in read]
    graph = helper.make_graph(nodes, "network", described(inputs), described(outputs), weights)
    return helper.make_model(graph, opset_imports=whole.opset_import, ir_version=whole.ir_version)


def _compiled(name: str, model: onnx.ModelProto) -> str:
    """Thresholds of 0 keep the library from using the heap, or a file for the weights."""
    entry = f"bms_graph_{name}_arrays"
    options = CompilerOptions(model_name=entry, large_temp_threshold_bytes=0, large_weight_threshold=0)
    source = Compiler(options).compile(model)
    # Its weights are global, and would clash with those of the other parts or of a user's own network.
    source = re.sub(r"\bweight(\d+_)", rf"bms_graph_{name}_weight\1", source)
    return _UNUSED_ALLOWED + source


_UNUSED_ALLOWED = """#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
"""
