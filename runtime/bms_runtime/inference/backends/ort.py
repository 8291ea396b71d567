"""onnxruntime, held to the provider that was asked for."""

import warnings

import onnxruntime

from bms_runtime.inference.backends import BATCH_AXIS, Backend
from bms_runtime.util.arrays import Array

_CPU = "CPUExecutionProvider"
_CUDA = "CUDAExecutionProvider"
_TENSORRT = "TensorrtExecutionProvider"
_SLOWER = ["MatMulAddFusion", "SkipLayerNormFusion"]  # On networks this small, the nodes that they add cost more.


class OrtRunner:
    """An onnxruntime session on one thread: the networks are small, and the device has other work."""

    def __init__(self, graph: bytes, backend: Backend) -> None:
        self._session = _open(graph, backend)
        self.input_shapes = {node.name: tuple(node.shape[1:]) for node in self._session.get_inputs()}
        self.output_names = [node.name for node in self._session.get_outputs()]

    def run(self, batch: dict[str, Array]) -> list[Array]:
        return self._session.run(self.output_names, batch)


def _open(graph: bytes, backend: Backend) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.add_free_dimension_override_by_name(BATCH_AXIS, 1)  # Shapes are then worked out once, at load.
    options.enable_cpu_mem_arena = False  # It only ever grows.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    # Q/DQ nodes then mean just what they say on every CPU, and stored int8 weights are unpacked once.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    providers = _providers(backend)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a missing provider, which is raised below.
        session = onnxruntime.InferenceSession(
            graph, options, providers=providers, enable_fallback=0, disabled_optimizers=_SLOWER
        )
    session.disable_fallback()
    if (got := session.get_providers()[0]) != providers[0][0]:
        raise RuntimeError(f"onnxruntime has no working {providers[0][0]}, and chose its {got}")
    return session


def _providers(backend: Backend) -> list[tuple[str, dict[str, str]]]:
    cpu = (_CPU, dict[str, str]())
    cuda = (_CUDA, {"use_tf32": "0"})
    if backend.name == "onnxruntime-tensorrt" and _TENSORRT in onnxruntime.get_available_providers():
        # Its own cache key leaves out the versions, so an upgrade would load a stale engine.
        folder = backend.engine_folder / f"onnxruntime-{onnxruntime.__version__}"
        folder.mkdir(parents=True, exist_ok=True)
        return [(_TENSORRT, {"trt_engine_cache_enable": "True", "trt_engine_cache_path": str(folder)}), cuda, cpu]
    return {"cpu": [cpu], "onnxruntime-cuda": [cuda, cpu]}.get(backend.name, [(_TENSORRT, {}), cpu])
