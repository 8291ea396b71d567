"""Whether the GPU back ends can work. The CPU is enough, so a fault is a problem only where a pack asks for one."""

import re
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Literal

from bms_runtime.doctor.finding import Finding, Machine, trial

# All but the last show an NVIDIA GPU. Any make has a render node.
_DEVICES = ("dev/nvmap", "dev/nvhost-ctrl-gpu", "dev/nvgpu/igpu0/ctrl", "dev/nvidiactl", "dev/dri/renderD128")
_CUDA_OF_L4T = {35: 11, 36: 12, 38: 13}  # JetPack 5, 6 and 7.
_LEAST_DRIVER = {13: 580, 12: 525}
_TRIALS = {
    "tensorrt": (
        "import tensorrt\nfrom bms_runtime.inference.backends.cuda import Device\n"
        "print(f'TensorRT {tensorrt.__version__} on {Device().model}')",
        "Install the tensorrt extra. JetPack's TensorRT needs a virtual environment with --system-site-packages.",
    ),
    **{
        f"onnxruntime-{name}": (
            "from bms_runtime.inference.backends.ort import onnxruntime\n"
            f"assert '{provider}' in onnxruntime().get_available_providers(), 'it has no {provider}'\n"
            f"print('{provider}')",
            "Install onnxruntime-gpu in place of onnxruntime.",
        )
        for name, provider in (("cuda", "CUDAExecutionProvider"), ("tensorrt", "TensorrtExecutionProvider"))
    },
}


def check_gpu(machine: Machine, backends: set[str]) -> Iterator[Finding]:
    """`backends` are those that the packs ask for."""
    wanted = backends - {"cpu"}
    verdict: Literal["note", "problem"] = "problem" if wanted else "note"
    if not machine.glob(*_DEVICES[:-1]):
        if wanted:
            yield Finding(
                "GPU", "problem", "There is no NVIDIA GPU, or its driver is not loaded.", 'Set backend = "cpu".'
            )
        return
    yield from (machine.access("GPU", device, bool(wanted)) for device in machine.glob(*_DEVICES))
    theirs = _driver_cuda(machine)
    with suppress(PackageNotFoundError):
        ours = int(version("cuda-python").partition(".")[0])
        if theirs and ours > theirs:
            found = f"cuda-python is for CUDA {ours}, and the driver runs only CUDA {theirs}."
            fix = f'Run pip install "cuda-python=={theirs}.*"; on JetPack 6.1 and 6.2, "cuda-python==12.6.*".'
            yield Finding("GPU", verdict, found, fix)
    for backend in sorted(wanted or {"tensorrt"}):
        code, fix = _TRIALS[backend]
        passed, said = trial(code)
        if passed:
            yield Finding(
                backend, "ok", f"It has {said}. 'bms-export verify BUNDLE --backend {backend}' tries a bundle."
            )
        else:
            yield Finding(backend, verdict, f"This back end cannot start: {said}", fix)


def _driver_cuda(machine: Machine) -> int | None:
    """The highest major version of CUDA that it runs."""
    if release := re.search(r"R(\d+)", machine.text("etc/nv_tegra_release") or ""):
        return _CUDA_OF_L4T.get(int(release[1]))
    driver = re.search(r"\s(\d{3})\.\d+", machine.text("proc/driver/nvidia/version") or "")
    return next((cuda for cuda, least in _LEAST_DRIVER.items() if int(driver[1]) >= least), 11) if driver else None
