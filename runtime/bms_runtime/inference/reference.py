"""Inputs that a bundle carries, with what torch made of them, so that any back end can be checked at load."""

import io
import math
from dataclasses import dataclass

import numpy as np

from bms_runtime.util.arrays import Array


@dataclass(frozen=True)
class Reference:
    """Inputs and the outputs that they must give, a row per example. `tolerances` has a value for each output."""

    inputs: dict[str, Array]
    outputs: list[Array]
    tolerances: list[float]

    def examples(self) -> list[dict[str, Array]]:
        return [{name: values[row] for name, values in self.inputs.items()} for row in range(len(self.outputs[0]))]

    def excess(self, got: list[list[Array]]) -> float:
        """The largest difference over its tolerance, given the outputs for each example. More than 1 fails."""
        ratios = [
            np.abs(output - wanted[row]).max() / tolerance if output.shape == wanted[row].shape else math.inf
            for row, outputs in enumerate(got)
            for output, wanted, tolerance in zip(outputs, self.outputs, self.tolerances, strict=True)
        ]
        return float(np.nan_to_num(ratios, nan=math.inf, posinf=math.inf).max())

    def dump(self) -> bytes:
        arrays = {f"input.{name}": _packed(values) for name, values in self.inputs.items()}
        arrays |= {f"output.{at}": values for at, values in enumerate(self.outputs)}
        np.savez(file := io.BytesIO(), tolerances=np.array(self.tolerances), **arrays)  # type: ignore[arg-type]
        return file.getvalue()

    @staticmethod
    def parse(data: bytes) -> "Reference":
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            tolerances = arrays["tolerances"].tolist()
            inputs = {key.removeprefix("input."): arrays[key] for key in arrays if key.startswith("input.")}
            inputs = {name: x.astype(np.float32) if x.dtype == np.float16 else x for name, x in inputs.items()}
            return Reference(inputs, [arrays[f"output.{at}"] for at in range(len(tolerances))], tolerances)


def _packed(values: Array) -> Array:
    with np.errstate(over="ignore"):
        half = values.astype(np.float16)
    return half if values.dtype == np.float32 and (half == values).all() else values
