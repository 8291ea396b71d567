"""The few calls of the CUDA runtime that feeding an engine takes."""

import weakref
from typing import Any

from bms_runtime.util.arrays import Array

_INSUFFICIENT_DRIVER = 35


class Device:
    """A stream of its own, and a buffer for each name that only ever grows."""

    def __init__(self) -> None:
        try:
            from cuda.bindings import runtime
        except ImportError:
            from cuda import cudart as runtime  # Its place before cuda-python 12.6.
        self._cuda = runtime
        self._buffers: dict[str, tuple[int, int]] = {}
        facts = _checked(runtime.cudaGetDeviceProperties(_checked(runtime.cudaGetDevice())))
        self.model = f"{facts.name.rstrip(bytes(1)).decode()} sm{facts.major}{facts.minor}"
        self.stream = int(_checked(runtime.cudaStreamCreate()))
        weakref.finalize(self, _release, runtime, self.stream, self._buffers)

    def buffer(self, name: str, size_bytes: int) -> int:
        address, held_bytes = self._buffers.get(name, (0, -1))
        if held_bytes < size_bytes:
            if self._buffers.pop(name, None):
                _checked(self._cuda.cudaFree(address))
            address = int(_checked(self._cuda.cudaMalloc(max(size_bytes, 1))))
            self._buffers[name] = address, size_bytes
        return address

    def upload(self, address: int, values: Array) -> None:
        kind = self._cuda.cudaMemcpyKind.cudaMemcpyHostToDevice
        _checked(self._cuda.cudaMemcpyAsync(address, values.ctypes.data, values.nbytes, kind, self.stream))

    def download(self, address: int, values: Array) -> None:
        kind = self._cuda.cudaMemcpyKind.cudaMemcpyDeviceToHost
        _checked(self._cuda.cudaMemcpyAsync(values.ctypes.data, address, values.nbytes, kind, self.stream))

    def wait(self) -> None:
        _checked(self._cuda.cudaStreamSynchronize(self.stream))


def _checked(result: tuple) -> Any:
    if int(result[0]) == _INSUFFICIENT_DRIVER:
        raise RuntimeError(
            "cuda-python is for a newer CUDA than the driver runs (error 35). Install the one of the device's CUDA: "
            'on JetPack 6.1 and 6.2, "cuda-python==12.6.*"'
        )
    if int(result[0]):
        raise RuntimeError(f"CUDA failed with {result[0]!r}")
    return result[-1]


def _release(runtime: Any, stream: int, buffers: dict[str, tuple[int, int]]) -> None:
    for address, _ in buffers.values():
        runtime.cudaFree(address)
    runtime.cudaStreamDestroy(stream)
