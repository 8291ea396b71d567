"""onnxruntime, held to the provider that was asked for. Only this module imports it, and only once it is needed."""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Any

from bms_bridge import InputError
from bms_runtime.inference.backends import BATCH_AXIS, LONGEST_FREE_LENGTH, Backend, Shapes
from bms_runtime.inference.backends.cores import offline_cores_problem
from bms_runtime.util.arrays import Array

Providers = list[tuple[str, dict[str, str]]]
_CPU = "CPUExecutionProvider"
_CUDA = "CUDAExecutionProvider"
_TENSORRT = "TensorrtExecutionProvider"
_LEFT_OUT = [
    "MatMulAddFusion",  # On networks this small, the nodes that these two add cost more.
    "SkipLayerNormFusion",
    "FuseFp16InitializerToFp32NodeTransformer",  # It crashes the process on some fp16 graphs.
]
_BUILT = "built"


@cache
def onnxruntime() -> Any:
    if problem := offline_cores_problem():
        raise InputError(f"{problem}.")
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError(f"onnxruntime cannot be imported ({error}). 'bms doctor' says what to do.") from error
    return onnxruntime


class OrtRunner:
    """An onnxruntime session on one thread: the networks are small, and the device has other work."""

    def __init__(self, graph: bytes, backend: Backend, shapes: Shapes | None = None) -> None:
        """A GPU's back end needs the `shapes` that the CPU's has found."""
        cpu: Providers = [(_CPU, {})]
        cuda: Providers = [(_CUDA, {"use_tf32": "0"})]
        providers = cpu if backend.name == "cpu" else cuda + cpu
        if backend.name == "onnxruntime-tensorrt":
            if _TENSORRT not in onnxruntime().get_available_providers():
                raise RuntimeError(f"onnxruntime has no {_TENSORRT}")
            os.environ["NVIDIA_TF32_OVERRIDE"] = "0"  # The provider has no option for it.
            folder = _cache_folder(graph, backend)
            providers = [(_TENSORRT, _tensorrt_options(folder, shapes or {})), *providers]
            _build_apart(graph, providers, folder)
        self._session = _open(graph, providers)
        self.input_shapes = {node.name: tuple(node.shape[1:]) for node in self._session.get_inputs()}
        self.output_names = [node.name for node in self._session.get_outputs()]

    def run(self, batch: dict[str, Array]) -> list[Array]:
        return self._session.run(self.output_names, batch)


def _open(graph: bytes, providers: Providers) -> Any:
    library = onnxruntime()
    options = library.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.add_free_dimension_override_by_name(BATCH_AXIS, 1)  # Shapes are then worked out once, at load.
    options.enable_cpu_mem_arena = False  # It only ever grows.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    # Q/DQ nodes then mean just what they say on every CPU, and stored int8 weights are unpacked once.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a missing provider, which is raised below.
        session = library.InferenceSession(
            graph, options, providers=providers, enable_fallback=0, disabled_optimizers=_LEFT_OUT
        )
    session.disable_fallback()
    if (got := session.get_providers()[0]) != providers[0][0]:
        raise RuntimeError(f"onnxruntime has no working {providers[0][0]}, and chose its {got}")
    return session


def _cache_folder(graph: bytes, backend: Backend) -> Path:
    """The provider's own key leaves out the weights, so it would hand one cell's engine to another."""
    digest = hashlib.sha256(graph).hexdigest()[:32]
    return backend.engine_folder / f"onnxruntime-{onnxruntime().__version__}-{digest}"


def _tensorrt_options(folder: Path, shapes: Shapes) -> dict[str, str]:
    """Without profiles it would build again, in the middle of a forecast, whenever a free length was new."""
    options = {"trt_engine_cache_enable": "True", "trt_engine_cache_path": str(folder)}
    free = {name: shape for name, shape in shapes.items() if not all(isinstance(length, int) for length in shape)}
    for kind, chosen in (("min", 1), ("opt", 16), ("max", LONGEST_FREE_LENGTH)) if free else ():
        options[f"trt_profile_{kind}_shapes"] = ",".join(
            f"{name}:1x" + "x".join(str(length if isinstance(length, int) else chosen) for length in shape)
            for name, shape in free.items()
        )
    return options


def _build_apart(graph: bytes, providers: Providers, folder: Path) -> None:
    """Fill the cache in another process. Here the build would hold the GIL, and starve a daemon's watchdog."""
    if (folder / _BUILT).exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", __name__, json.dumps(providers)]
    done = subprocess.run(command, input=graph, capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"building its engine failed with status {done.returncode}: {said}")
    (folder / _BUILT).touch()


if __name__ == "__main__":
    _open(sys.stdin.buffer.read(), [(name, options) for name, options in json.loads(sys.argv[1])])
