"""What TensorRT's ONNX parser asks of a graph, checked with no GPU."""

from collections.abc import Iterator

import onnx
from onnx import TensorProto, helper, numpy_helper

# Those of the parser of TensorRT 10.0, which 11.1 keeps.
_OPERATORS = """
    Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool BatchNormalization Cast CastLike Ceil
    Celu Clip Concat Constant ConstantOfShape Conv ConvTranspose Cos Cosh CumSum DeformConv DepthToSpace
    DequantizeLinear Div Dropout Einsum Elu Equal Erf Exp Expand EyeLike Flatten Floor Gather GatherElements
    GatherND Gelu Gemm GlobalAveragePool GlobalLpPool GlobalMaxPool Greater GreaterOrEqual GridSample
    GroupNormalization GRU HardSigmoid HardSwish Hardmax Identity If ImageScaler InstanceNormalization IsInf IsNaN
    LayerNormalization LeakyRelu Less LessOrEqual Log LogSoftmax Loop LRN LSTM LpNormalization LpPool MatMul Max
    MaxPool Mean MeanVarianceNormalization Min Mish Mod Mul Neg NonMaxSuppression NonZero Not OneHot Or Pad
    ParametricSoftplus Pow PRelu QuantizeLinear RandomNormal RandomNormalLike RandomUniform RandomUniformLike Range
    Reciprocal ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum
    ReduceSumSquare Relu Reshape Resize ReverseSequence RNN RoiAlign Round ScaledTanh Scan Scatter ScatterElements
    ScatterND Selu Shape Shrink Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign SpaceToDepth Split Sqrt
    Squeeze Sub Sum Tan Tanh ThresholdedRelu Tile TopK Transpose Trilu Unsqueeze Upsample Where Xor
""".split()  # noqa: SIM905
_OPSETS = range(18, 21)
_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16)
_TYPES = (*_FLOATS, TensorProto.INT8, TensorProto.INT32, TensorProto.INT64, TensorProto.BOOL)
_AXES_INPUT = ("Squeeze", "Unsqueeze", "CumSum")
_Q, _DQ = "QuantizeLinear", "DequantizeLinear"


def breaches(graph: bytes) -> list[str]:
    model = onnx.shape_inference.infer_shapes(onnx.load_from_string(graph))
    found = [f"opset {one.version}" for one in model.opset_import if not one.domain and one.version not in _OPSETS]
    weights = {one.name: one for one in model.graph.initializer}
    values = (*model.graph.input, *model.graph.value_info, *model.graph.output)
    types = {one.name: one.type.tensor_type.elem_type for one in values} | {n: w.data_type for n, w in weights.items()}
    found += [f"a tensor of type {TensorProto.DataType.Name(kind)}" for kind in {*types.values()} - {*_TYPES, 0}]
    makers = {name: node.op_type for node in model.graph.node for name in node.output}
    for node in model.graph.node:
        found += _of_node(node, weights, types, makers)
        if node.op_type in (_Q, _DQ):
            found += _of_quantiser(node, weights, types, makers)
    return sorted(set(found))


def _of_node(
    node: onnx.NodeProto, weights: dict[str, TensorProto], types: dict[str, int], makers: dict[str, str]
) -> Iterator[str]:
    kind, settings = node.op_type, {one.name: helper.get_attribute_value(one) for one in node.attribute}
    if node.domain or kind not in _OPERATORS:
        yield f"the operator {kind}"
    has_axes = (kind in _AXES_INPUT or kind.startswith("Reduce")) and any(node.input[1:])
    if has_axes and node.input[1] not in weights and makers.get(node.input[1]) != "Constant":
        yield f"{kind} with axes that are not constant"
    if kind == "LayerNormalization" and any(node.output[1:]):
        yield "LayerNormalization with more than its first output"
    if kind in ("LSTM", "GRU"):
        if settings.get("layout"):
            yield f"{kind} with the batch first"
        if any(makers.get(name) == _DQ or types.get(name, _FLOATS[0]) not in _FLOATS for name in node.input[:3]):
            yield f"a quantised {kind}"
    if kind == "Softmax" and makers.get(node.input[0]) == _DQ:
        yield "a quantised Softmax"
    if kind in ("Gemm", "Conv") and any(makers.get(name) == _DQ for name in node.input[2:]):
        yield "a quantised bias"


def _of_quantiser(
    node: onnx.NodeProto, weights: dict[str, TensorProto], types: dict[str, int], makers: dict[str, str]
) -> Iterator[str]:
    if not all(name in weights for name in node.input[1:]):
        yield f"{node.op_type} with a scale or zero point that is not constant"
        return
    scale, *zero = (numpy_helper.to_array(weights[name]) for name in node.input[1:])
    if types.get(node.output[0] if node.op_type == _Q else node.input[0]) != TensorProto.INT8:
        yield "quantisation to another type than signed int8"
    if zero and zero[0].any():
        yield "a zero point other than 0"
    if not (scale > 0).all():
        yield "a scale that is not positive"
    if scale.size > 1 and node.input[0] not in weights and makers.get(node.input[0]) != _Q:
        yield "an activation that is quantised per channel"
