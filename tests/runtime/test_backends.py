"""Back ends with no GPU: what happens when they are absent, and the engine runner against a stand-in."""

import ctypes
import importlib
import sys
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper

from bms_runtime import InputError, load_cell
from bms_runtime.inference.backends import Backend
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import load_bundle
from helpers import assert_refused, bms


@pytest.fixture
def no_gpu(monkeypatch):
    real = onnxruntime.InferenceSession
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda g, o, **_: real(g, o, ["CPUExecutionProvider"]))
    monkeypatch.setitem(sys.modules, "bms_runtime.inference.backends.engines", None)


@pytest.mark.parametrize("name", ["tensorrt", "onnxruntime-cuda", "onnxruntime-tensorrt"])
def test_an_absent_back_end_is_an_error_or_a_loud_fallback(no_gpu, log, name):
    command = ("replay", log, "--cell", "samsung-30t", "--every", 600)
    assert_refused(bms(*command, "--backend", name), f"The {name} back end cannot run", "fallback")
    fallen = bms(*command, "--backend", name, "--backend-fallback")
    assert "It runs on the CPU instead" in fallen.stderr and fallen.stdout == bms(*command).stdout


def test_an_unknown_back_end_lists_the_known():
    with pytest.raises(InputError, match="cpu, onnxruntime-cuda"):
        load_cell("samsung-30t", backend="gpu")


class Context:
    """Computes with onnxruntime, on memory that it knows only by its addresses."""

    def __init__(self, plan, error):
        self.session, self.shapes, self.addresses, self.error = onnxruntime.InferenceSession(plan), {}, {}, error
        self.names = [output.name for output in self.session.get_outputs()]

    def set_input_shape(self, name, shape):
        self.shapes[name] = shape
        return True

    def set_tensor_address(self, name, address):
        self.addresses[name] = address
        return True

    def get_tensor_shape(self, name):
        return self.session.run([name], {n: np.zeros(shape, np.float32) for n, shape in self.shapes.items()})[0].shape

    def view(self, name, shape):
        return np.ctypeslib.as_array(ctypes.cast(self.addresses[name], ctypes.POINTER(ctypes.c_float)), shape)

    def execute_async_v3(self, stream):
        outputs = self.session.run(None, {name: self.view(name, shape) for name, shape in self.shapes.items()})
        for name, values in zip(self.names, outputs, strict=True):
            self.view(name, values.shape)[...] = values + self.error
        return stream != 0


@pytest.fixture
def trt(monkeypatch):
    trt, cuda, memory = MagicMock(__version__="10.3.0", error=0.0, Dims=tuple), MagicMock(), []
    trt.nptype.return_value = np.float32
    trt.build = trt.Builder().build_serialized_network
    trt.build.side_effect = lambda *_: trt.OnnxParser().parse.call_args[0][0]
    trt.Runtime().deserialize_cuda_engine = lambda plan: MagicMock(
        create_execution_context=lambda: Context(plan, trt.error)
    )

    def allocate(size):
        memory.append(ctypes.create_string_buffer(size))
        return 0, ctypes.addressof(memory[-1])

    cuda.cudaMalloc = allocate
    cuda.cudaMemcpyAsync = lambda to, source, size, *_: (0 * ctypes.memmove(to, source, size),)
    cuda.cudaGetDeviceProperties.return_value = 0, SimpleNamespace(name=b"Orin", major=8, minor=7)
    cuda.cudaGetDevice.return_value = cuda.cudaStreamCreate.return_value = 0, 1
    cuda.cudaStreamSynchronize.return_value = cuda.cudaFree.return_value = (0,)
    for name, module in (("tensorrt", trt), ("cuda", MagicMock()), ("cuda.bindings", SimpleNamespace(runtime=cuda))):
        monkeypatch.setitem(sys.modules, name, module)
    sys.modules.pop("bms_runtime.inference.backends.engines", None)
    importlib.import_module("bms_runtime.inference.backends.engines")
    yield trt
    del sys.modules["bms_runtime.inference.backends.engines"]


def on_engine(folder, **options):
    network = load_bundle(SHIPPED / "samsung-30t").networks["soc"]
    return network.on(Backend("tensorrt", engine_folder=folder, **options))


def test_an_engine_is_kept_until_tensorrt_changes_or_the_file_is_damaged(trt, tmp_path):
    assert on_engine(tmp_path).backend == on_engine(tmp_path).backend == "tensorrt" and trt.build.call_count == 1
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert on_engine(tmp_path).reference_excess() <= 1 and trt.build.call_count == 2
    trt.__version__ = "10.16.0"
    on_engine(tmp_path)
    assert trt.build.call_count == 3


def test_an_engine_that_computes_wrongly_is_not_used(trt, tmp_path):
    trt.error = 0.01
    with pytest.raises(InputError, match="on tensorrt it misses its reference outputs"):
        on_engine(tmp_path)
    fallen = on_engine(tmp_path, fallback=True)
    assert fallen.backend == "cpu" and "reference" in fallen.warning and fallen.reference_excess() <= 1


def test_a_longer_input_gets_a_longer_engine(trt, tmp_path):
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", "length"])] for name in "xy"]
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "g", *ends)
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)])
    network = OnnxNetwork(model.SerializeToString(), ModelCard("eod", "test", {}, {}, ""))
    network = network.on(Backend("tensorrt", engine_folder=tmp_path))
    for length in (3, 700, 5):
        values = np.arange(length, dtype=np.float32)
        assert (network.outputs({"x": values})[0] == -values).all()
    assert (
        trt.build.call_count == 2 and trt.Builder().create_optimization_profile().set_shape.call_args[0][3][1] == 1024
    )
