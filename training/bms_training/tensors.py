"""Safetensors files as NumPy arrays, with errors that a user can act on."""

from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from bms_bridge import InputError
from bms_runtime.util.arrays import Array
from bms_runtime.util.storage import write_atomically


def read_tensors(path: Path, fix: str) -> tuple[dict[str, Array], dict[str, str]]:
    try:
        with safe_open(path, "numpy") as file:
            return {name: file.get_tensor(name) for name in file.keys()}, file.metadata() or {}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). {fix}") from error


def write_tensors(path: Path, arrays: dict[str, Array]) -> None:
    write_atomically(path, save({name: values.copy(order="C") for name, values in arrays.items()}))
