"""TensorRT 10.3 to 11: building an engine on the device, keeping it, and running it."""

import hashlib
import logging
import threading
from pathlib import Path

import numpy as np
import tensorrt as trt

from bms_runtime.inference.backends import LONGEST_FREE_LENGTH, Shapes
from bms_runtime.inference.backends.cuda import Device
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import write_atomically

_WORKSPACE_BYTES = 256 << 20
_DIGEST_BYTES = 32
_log = logging.getLogger(__name__)
_TRT_LOG = trt.Logger(trt.Logger.WARNING)  # It must outlive every builder and runtime.


class EngineRunner:
    def __init__(self, graph: bytes, shapes: Shapes, output_names: list[str], folder: Path) -> None:
        self._graph = graph
        self._shapes = shapes
        self._output_names = output_names
        self._folder = folder
        self._device = Device()
        self._runtime = trt.Runtime(_TRT_LOG)
        self._lock = threading.Lock()
        self._open(LONGEST_FREE_LENGTH)  # A longer input makes it build again.

    def _open(self, longest: int) -> None:
        """Load the engine, or build it.

        An engine fits only the graph, the TensorRT and the GPU that it was built with.
        """
        key = hashlib.sha256(self._graph + f"{trt.__version__} {self._device.model} {longest}".encode())
        path = self._folder / f"{key.hexdigest()[:32]}.engine"
        plan = _stored(path)
        engine = self._runtime.deserialize_cuda_engine(plan) if plan else None
        if engine is None:
            plan = _build(self._graph, self._shapes, longest)
            engine = self._runtime.deserialize_cuda_engine(plan)
            _store(path, plan)
        context = None if engine is None else engine.create_execution_context()
        if engine is None or context is None:
            raise RuntimeError("TensorRT cannot start the engine that it built; the GPU may be out of memory")
        self._context = context
        self._engine = engine
        self._longest = longest

    def run(self, batch: dict[str, Array]) -> list[Array]:
        free = [
            length
            for name, shape in self._shapes.items()
            for declared, length in zip(shape, batch[name].shape[1:], strict=True)
            if not isinstance(declared, int)
        ]
        with self._lock:
            if max(free, default=0) > self._longest:
                self._open(1 << (max(free) - 1).bit_length())
            return self._infer(batch)

    def _infer(self, batch: dict[str, Array]) -> list[Array]:
        context = self._context
        device = self._device
        inputs = {name: np.ascontiguousarray(values, self._type(name)) for name, values in batch.items()}
        for name, values in inputs.items():
            if not context.set_input_shape(name, values.shape):
                raise RuntimeError(f"The engine does not take {name} of shape {values.shape}")
        outputs = {name: np.empty(self._shape(name), self._type(name)) for name in self._output_names}
        addresses = {name: device.buffer(name, values.nbytes) for name, values in (inputs | outputs).items()}
        bound = [context.set_tensor_address(name, address) for name, address in addresses.items()]
        for name, values in inputs.items():
            device.upload(addresses[name], values)
        if not (all(bound) and context.execute_async_v3(device.stream)):
            raise RuntimeError("TensorRT failed to run the engine")
        for name, values in outputs.items():
            device.download(addresses[name], values)
        device.wait()
        return list(outputs.values())

    def _type(self, name: str) -> np.dtype:
        return np.dtype(trt.nptype(self._engine.get_tensor_dtype(name)))

    def _shape(self, name: str) -> list[int]:
        dims = self._context.get_tensor_shape(name)
        return [dims[axis] for axis in range(len(dims))]


def _build(graph: bytes, shapes: Shapes, longest: int) -> bytes:
    """Build an engine's plan. It is strongly typed, so the graph alone sets the precision."""
    builder = trt.Builder(_TRT_LOG)
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, _TRT_LOG)
    if not parser.parse(graph):
        errors = "; ".join(parser.get_error(at).desc() for at in range(parser.num_errors))
        raise RuntimeError(f"TensorRT refuses the graph ({errors}); export it with --target tensorrt")
    config = builder.create_builder_config()
    profile = builder.create_optimization_profile()
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
    config.clear_flag(trt.BuilderFlag.TF32)
    for name, shape in shapes.items():
        least, usual, most = (
            trt.Dims([1, *(length if isinstance(length, int) else free for length in shape)])
            for free in (1, longest // 4, longest)
        )
        profile.set_shape(name, least, usual, most)
    config.add_optimization_profile(profile)
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise RuntimeError("TensorRT could not build an engine; its log says why")
    return bytes(plan)


def _stored(path: Path) -> bytes | None:
    """The plan kept at `path`, if it is whole. TensorRT may crash on a damaged plan, so each carries its hash."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    plan = data[_DIGEST_BYTES:]
    return plan if hashlib.sha256(plan).digest() == data[:_DIGEST_BYTES] else None


def _store(path: Path, plan: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(plan).digest() + plan)
    except OSError as error:
        _log.warning("Cannot keep the engine in %s (%s), so every start builds it.", path.parent, error.strerror)
