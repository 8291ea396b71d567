"""An fp32 graph in fewer bits. A layer is named by its weights."""

import logging
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnxruntime import quantization
from onnxruntime.transformers.float16 import DEFAULT_OP_BLOCK_LIST, convert_float_to_float16
from onnxruntime.transformers.onnx_model import OnnxModel

from bms_export.graph import tidied
from bms_runtime.util.arrays import Array

_LEAST_WEIGHTS = 256
_INTEGER_OPS = {"cpu": ("MatMul", "Gemm", "LSTM"), "tensorrt": ("MatMul", "Gemm", "Conv")}
# Sums of squares and exponentials overflow fp16, and a recurrence piles up its rounding.
_FP32_OPS = [*DEFAULT_OP_BLOCK_LIST, "LayerNormalization", "Softmax", "Softplus", "Exp", "Pow", "LSTM", "GRU"]


def layers(graph: bytes, target: str) -> dict[str, int]:
    """The count of weights in each layer that can be int8. For the CPU, any can at least be stored so."""
    model = onnx.load_from_string(graph)
    read = {name for node in model.graph.node if node.op_type in _INTEGER_OPS[target] for name in node.input[1:2]}
    return {w.name: int(np.prod(w.dims)) for w in _weights(model) if target == "cpu" or w.name in read}


def half(graph: bytes, target: str) -> bytes:
    """A CPU has no fast fp16, so there only the weights are, and they are widened at load."""
    model = onnx.load_from_string(graph)
    if target == "tensorrt":
        with _quiet():
            model = convert_float_to_float16(model, keep_io_types=True, op_block_list=_FP32_OPS)
        OnnxModel(model).topological_sort(is_deterministic=True)
    for weights in _weights(model):
        values = numpy_helper.to_array(weights)
        if np.abs(values[np.isfinite(values)]).max(initial=0) < np.finfo(np.float16).max:
            _store(model, weights, "Cast", [values.astype(np.float16)], to=TensorProto.FLOAT)
    return tidied(model)


def dynamic_int8(graph: bytes, integer: Collection[str], stored: Collection[str]) -> bytes:
    """`integer` layers also compute in int8, where onnxruntime can. `stored` ones are unpacked at load."""
    model = onnx.load_from_string(graph)
    if nodes := _nodes(model, integer, "cpu"):
        with _quantised() as path:
            quantization.quantize_dynamic(
                model,
                path,
                per_channel=True,
                reduce_range=True,  # Or sums saturate on x86 processors that lack VNNI.
                nodes_to_quantize=[*nodes, *(f"{name}_MatMul" for name in nodes)],  # What it renames a Gemm to.
            )
            model = onnx.load(path)
    for weights in _weights(model):
        values = numpy_helper.to_array(weights)
        if (weights.name in integer or weights.name in stored) and np.isfinite(values).all():
            _store_int8(model, weights, values)
    return tidied(model)


def static_int8(graph: bytes, integer: Collection[str], examples: list[dict[str, Array]]) -> bytes:
    """Q/DQ nodes by TensorRT's rules, with each input's range taken from `examples`."""
    model, batches = onnx.load_from_string(graph), iter(examples)

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> dict[str, Array] | None:
            return {name: values[np.newaxis] for name, values in next(batches, {}).items()} or None

    rules = {"ActivationSymmetric": True, "WeightSymmetric": True, "QuantizeBias": False, "DedicatedQDQPair": True}
    with _quantised() as path:
        onnx.save(model, path)
        quantization.quantize_static(
            path,
            path,
            Reader(),
            op_types_to_quantize=list(_INTEGER_OPS["tensorrt"]),
            per_channel=True,
            nodes_to_quantize=_nodes(model, integer, "tensorrt"),
            extra_options=rules | {"OpTypesToExcludeOutputQuantization": list(_INTEGER_OPS["tensorrt"])},
        )
        return tidied(onnx.load(path))


def _weights(model: onnx.ModelProto) -> list[TensorProto]:
    large = (w for w in model.graph.initializer if np.prod(w.dims) >= _LEAST_WEIGHTS and sum(n > 1 for n in w.dims) > 1)
    return [weights for weights in large if weights.data_type == TensorProto.FLOAT]


def _nodes(model: onnx.ModelProto, names: Collection[str], target: str) -> list[str]:
    return [node.name for node in model.graph.node if node.op_type in _INTEGER_OPS[target] and node.input[1] in names]


def _store_int8(model: onnx.ModelProto, weights: TensorProto, values: Array) -> None:
    """With a scale for each index of whichever axis keeps the steps finest."""

    def scales(axis: int) -> Array:
        others = tuple(other for other in range(values.ndim) if other != axis)
        return np.maximum(np.abs(values).max(axis=others, keepdims=True), 1e-12) / 127

    most_scales = max(values.size // 8, min(values.shape))
    axis = min(
        (at for at, length in enumerate(values.shape) if length <= most_scales), key=lambda at: scales(at).mean()
    )
    scale = scales(axis).astype(np.float32)
    _store(model, weights, "DequantizeLinear", [np.round(values / scale).astype(np.int8), scale.ravel()], axis=axis)


def _store(model: onnx.ModelProto, weights: TensorProto, unpack: str, parts: list[Array], **settings: int) -> None:
    name, names = weights.name, [f"{weights.name}.{at}" for at in range(len(parts))]
    model.graph.initializer.remove(weights)
    model.graph.initializer.extend(map(numpy_helper.from_array, parts, names))
    model.graph.node.insert(0, helper.make_node(unpack, names, [name], **settings))  # type: ignore[arg-type]


@contextmanager
def _quantised() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch, _quiet():
        yield Path(scratch, "int8.onnx")


@contextmanager
def _quiet() -> Iterator[None]:
    """onnxruntime's tools advise on the root logger, about steps that have been taken."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
